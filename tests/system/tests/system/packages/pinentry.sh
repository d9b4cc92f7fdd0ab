#!/bin/sh
# Stands in for someone who types their passphrase into a window. `desktop.rs` uses a real pinentry.
echo OK
while read -r command _; do
    [ "$command" = GETPIN ] && echo "D $(cat ~/passphrase)"
    echo OK
    [ "$command" = BYE ] && exit
done
