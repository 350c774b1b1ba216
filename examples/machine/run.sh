#!/bin/sh
# Runs one cycle of the machine for each press of start. It needs the service.
#
# Red: the lid is open, or stop was pressed (`dio8255 clear stop` ends that).
# Blinking amber: waiting for start. Green: a cycle is running.
# `dio8255 status ram` says who last ran the ram, and what would keep it from starting now.
set -eu

# A shell puts off its traps until a command in the foreground ends, but not during `wait`.
interruptible() {
    "$@" &
    result=0
    wait $! || result=$?
    finished=$!
    return "$result"
}

finished='' change=$(mktemp)
trap 'set +e; [ "${!:-}" = "$finished" ] || kill $!; wait
    rm "$change"; dio8255 set amber=off green=off' EXIT
trap 'exit 1' HUP INT TERM

# The rules stop the motors, whatever this script is doing. It only has to notice.
cycle() {
    # If the lid or stop ends the belt, --terminate ends the wait, and the status is 3.
    interruptible dio8255 hold --terminate --reason "fetching a part" belt=on -- \
        dio8255 wait --any part=on stop=on --timeout 30s >/dev/null || return
    interruptible dio8255 pulse --reason "pushing a part off" ram 500ms
}

while :; do
    dio8255 test stop=off lid_open=off ||
        interruptible dio8255 hold red=on -- dio8255 wait stop=off lid_open=off

    dio8255 pulse --detach amber 500ms --every 1s
    # With --edge, a start button that is taped down begins no cycle.
    interruptible dio8255 wait --any --edge start=on stop=on lid_open=on >"$change"
    dio8255 set amber=off
    [ "$(cat "$change")" = start=on ] || continue

    dio8255 set green=on
    status=0
    cycle || status=$?
    dio8255 set green=off

    case $status in
    0) echo "part done" ;;
    1 | 3)
        # No part came in time, or a rule stopped a motor.
        echo "cycle abandoned"
        dio8255 pulse --detach buzzer 100ms --every 200ms --times 3
        ;;
    *) exit "$status" ;;
    esac
done
