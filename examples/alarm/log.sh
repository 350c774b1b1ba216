#!/bin/sh
# Prints each contact's state, then a line for each alarm as it begins and ends.
# It runs beside the MQTT bridge, and keeps working when the broker is down.
# `watch` itself reports lost events and card faults, on standard error.
set -eu

dio8255 watch --initial | while IFS='=' read -r name value; do
    case $name=$value in
    meter=* | siren=*) ;;
    *=on) echo "$(date +%FT%T) ALARM $name" ;;
    *=off) echo "$(date +%FT%T) clear $name" ;;
    esac
done

echo "log.sh: the watch has ended" >&2
exit 1
