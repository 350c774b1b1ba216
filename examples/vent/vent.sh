#!/bin/sh
# Drives the vent to one end, or stops it. It needs the daemon.
#
# Exit status: 0 at the limit, 1 stopped short of it, 3 refused by a rule, 5 the card is at fault.
set -eu

case ${1-} in
open) forth=opening back=shutting limit=at_open ;;
shut) forth=shutting back=opening limit=at_shut ;;
stop) exec dio8255 set opening=off shutting=off ;;
*)
    echo "usage: $0 open|shut|stop" >&2
    exit 2
    ;;
esac

# Unlike a bare `if dio8255 ...`, this takes only status 1 for "no" and exits on an error.
ask() {
    dio8255 "$@" && return
    status=$?
    [ "$status" -eq 1 ] || exit "$status"
    return 1
}

dio8255 set "$back=off"
if ask test "$limit=on"; then
    exit 0
fi

trap 'dio8255 set "$forth=off"; exit 1' HUP INT TERM

# This returns after the dead time. From then on the rules stop the motor.
dio8255 set "$forth=on"
until ask wait "$forth=off" --timeout 1s 2>/dev/null; do
    dio8255 watchdog feed vent
done

if ! ask test "$limit=on"; then
    echo "$0: the vent stopped before $limit" >&2
    exit 1
fi
