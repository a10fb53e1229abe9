#!/bin/sh
# The benchmark writes to nothing that it was not told to erase.
set -eu

if ! command -v python3 >/dev/null; then
    echo "python3 is missing"
    exit 77
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
echo precious >"$scratch/disk"

refused() {
    message=$1
    shift
    status=0
    python3 -B tests/bench/bench.py --output "$scratch/out" "$@" 2>"$scratch/log" || status=$?
    if [ "$status" != 2 ] || ! grep -q -e "$message" "$scratch/log"; then
        echo "$*: wanted status 2 and '$message', got $status and: $(cat "$scratch/log")"
        exit 1
    fi
    [ "$(cat "$scratch/disk")" = precious ]
}

for role in --data --ssd-cache --hdd-cache; do
    refused "add --erase" "$role" "$scratch/disk"
done
refused "named twice" --erase --data "$scratch/disk" --ssd-cache "$scratch/disk"
refused "does not exist" --erase --data "$scratch/absent"
mkfifo "$scratch/pipe"
refused "not a folder, a file or a block device" --erase --data "$scratch/pipe"
refused "there is no row" --erase --data "$scratch/disk" comit
