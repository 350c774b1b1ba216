#!/bin/sh
# Tests ../vent/vent.sh and its config, both unchanged, on a mock of its own.
# It needs no root and no card, and any number of copies can run at once.
set -eu

vent=$(dirname "$0")/../vent
DIO8255_RUN_DIR=$(mktemp -d)
export DIO8255_RUN_DIR DIO8255_MOCK=1 DIO8255_CONFIG="$vent/config.toml"

# The daemon writes to its run directory until it has exited. If it cannot confirm its turn-offs,
# its supervisor goes on after that, so the card is put back first.
clean_up() {
    set +e
    if [ -n "$daemon" ]; then
        dio8255 sim fault none
        kill "$daemon"
        while [ -e "/proc/$daemon/exe" ]; do sleep 0.1; done
    fi
    rm -rf "$DIO8255_RUN_DIR"
}

daemon=
trap clean_up EXIT
trap 'exit 1' HUP INT TERM

# expect STATUS COMMAND...
expect() {
    wanted=$1 status=0
    shift
    "$@" || status=$?
    if [ "$status" -ne "$wanted" ]; then
        echo "FAILED: $* exited $status, not $wanted" >&2
        exit 1
    fi
}

dio8255 check >/dev/null
dio8255 sim drive at_open=off at_shut=off
daemon=$(dio8255 serve --detach) # returns once the daemon answers
dio8255 sim history --clear >/dev/null

echo "the vent opens as far as its limit"
"$vent/vent.sh" open &
dio8255 wait opening=on --timeout 30s
dio8255 sim drive at_open=on
expect 0 wait $!

echo "it backs away, runs on while a limit switch bounces, and then stops for good"
dio8255 set shutting=on
for bounce in 2ms 6ms 9ms; do
    dio8255 sim drive at_shut=on --for "$bounce"
    dio8255 watchdog feed vent
done
expect 0 dio8255 test shutting=on
dio8255 sim drive at_shut=on
dio8255 wait shutting=off --timeout 5s
dio8255 sim drive at_shut=off
dio8255 sim advance 1s
expect 0 dio8255 test shutting=off

echo "a limit that closes as the motor starts cuts a pulse short"
dio8255 sim wire shutting at_shut
expect 3 dio8255 pulse shutting 8s 2>/dev/null

echo "a jammed motor stops after 40 s"
dio8255 sim drive at_open=off at_shut=off
dio8255 sim advance 1s
"$vent/vent.sh" shut 2>/dev/null &
dio8255 wait shutting=on --timeout 30s
for _ in $(seq 20); do
    dio8255 watchdog feed vent
    dio8255 sim advance 2s
done
expect 1 wait $!

echo "a reversal waits out the dead time"
dio8255 set shutting=on
dio8255 set shutting=off opening=on
"$vent/vent.sh" stop

echo "the relays never came within 500 ms of each other"
dio8255 sim history | awk -F '[ =]' '
    $2 !~ /^A[01]$/ { next }
    $3 == 1 { other = $2 == "A0" ? "A1" : "A0"; starts++ }
    $3 == 1 && (on[other] || (other in off && $1 - off[other] < 500e6)) { bad = 1 }
    { on[$2] = $3; off[$2] = $1 }
    END { exit bad || starts != 6 }'

echo "a missing card is a fault, not a limit"
dio8255 sim fault absent
expect 5 "$vent/vent.sh" open 2>/dev/null

echo "passed"
