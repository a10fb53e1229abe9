#!/bin/bash
# Caches stored from each format version open and drain in this build, or are refused as they were.
set -euo pipefail

dcdctl=${BUILD:-build}/dcdctl
newest=$(sed -n 's/^#define FORMAT_VERSION \([0-9]*\)U$/\1/p' src/format/format.h)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export DCD_STATE_DIR=$work/state

fail() {
    echo "$*" >&2
    exit 1
}

# Notes of an earlier start go too, also those on the image file.
unpack() {
    rm -rf "${work:?}"/*
    tar -C "$work" -xzf "tests/sim/stored/$1.tar.gz"
}

# opens_whole ARCHIVE OPTION...
opens_whole() {
    unpack "$1"
    ! cmp -s "$work/data.img" "$work/expected.img" || fail "$1 holds no dirty data"
    "$dcdctl" check data="$work/data.img" "${@:2}"
    "$dcdctl" drain data="$work/data.img" "${@:2}"
    cmp "$work/data.img" "$work/expected.img"
}

# is_refused FILE PATTERN
is_refused() {
    local message
    ! message=$("$dcdctl" drain data="$work/data.img" cache="$work/$1" 2>&1) || fail "$1 opens"
    grep -q "$2" <<<"$message" || fail "$1 is refused for another cause: $message"
}

((newest >= 2))
for version in $(seq "$newest"); do
    opens_whole "v$version" cache="$work/cache.img"
done

for version in $(seq 2 "$newest"); do
    opens_whole "v$version-mirrored" cache="$work/cache.img" mirror="$work/mirror.img"
    for half in cache.img mirror.img; do
        opens_whole "v$version-mirrored" cache="$work/$half" degraded=true
    done
    unpack "v$version-mirrored"
    is_refused cache.img 'one copy of a mirrored log'

    unpack "v$version-unused"
    is_refused retired.img 'replaced by .*/successor.img'
    is_refused unfinished.img 'holds nothing yet'
done
