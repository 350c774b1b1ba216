#!/bin/sh
# Switches relay1 to relay3, shows each step, and leaves them off.
#
#   On the mock:  DIO8255_MOCK=1 examples/relay.sh
#   On a card:    examples/relay.sh, with examples/config.toml as /etc/dio8255/config.toml
set -eu

# The pins stay unchanged after a command exits. Pins of one port change in one write.
dio8255 set relay1=on relay2=on relay3=off
dio8255 get relay1 relay2 relay3

# toggle prints the new values.
dio8255 toggle relay2 relay3

# test answers with its exit status.
if dio8255 test relay1=on relay2=off; then
    echo "relay1 is on and relay2 is off"
fi

dio8255 set relay1=off relay2=off relay3=off
dio8255 get relay1 relay2 relay3
