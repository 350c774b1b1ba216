#!/bin/sh
# Waters one bed. It prints nothing unless it fails, so cron mails only failures:
#
#   0 6 * * *  /usr/local/bin/water.sh bed3 10min
set -eu

if [ $# -ne 2 ]; then
    echo "usage: $0 BED DURATION" >&2
    exit 2
fi

# The pump runs until the last of several overlapping pulses ends. If the tank runs dry or
# someone turns the valve off, the pulse ends on both lines and exits 3.
exec dio8255 pulse pump "$1" "$2"
