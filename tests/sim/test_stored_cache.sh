#!/bin/bash
# A cache with dirty data, stored from each format version, opens and drains in this build.
set -euo pipefail

dcdctl=${BUILD:-build}/dcdctl
newest=$(sed -n 's/^#define FORMAT_VERSION \([0-9]*\)U$/\1/p' src/format/format.h)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
devices=(data="$work/data.img" cache="$work/cache.img")

((newest >= 1))
for version in $(seq "$newest"); do
    tar -C "$work" -xzf "tests/sim/stored/v$version.tar.gz"
    if cmp -s "$work/data.img" "$work/expected.img"; then
        echo "the stored cache of version $version holds no dirty data" >&2
        exit 1
    fi
    "$dcdctl" check "${devices[@]}"
    "$dcdctl" drain "${devices[@]}"
    cmp "$work/data.img" "$work/expected.img"
done
