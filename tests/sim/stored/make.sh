#!/bin/bash
# Makes stored caches in the format version that this build writes. Run it once for each new version
# and kind, and never replace the file of a version that has been released.
#
# Usage: make.sh plain|mirrored|unused
set -euo pipefail
cd "$(dirname "$0")/../../.."

build=${BUILD:-build}
version=$(sed -n 's/^#define FORMAT_VERSION \([0-9]*\)U$/\1/p' src/format/format.h)
work=$(mktemp -d)
export DCD_STATE_DIR=$work/state
trap '[[ -z ${server:-} ]] || kill -9 "$server"
[[ -z ${far:-} ]] || kill -9 "$far"
rm -rf "$work"' EXIT

serve() {
    rm -f "$work/nbd" "$work/control"
    nbdkit -f -U "$work/nbd" "$build/nbdkit-dcd-plugin.so" data="${data:-$work/data.img}" \
        cache="$work/cache.img" cache-size=16M create=true idle=off bypass=off on-exit=keep \
        control="$work/control" "$@" &
    server=$!
    for _ in {1..100}; do
        nbdinfo --size "nbd+unix://?socket=$work/nbd" &>/dev/null && return
        sleep 0.1
    done
    return 1
}

stop() {
    kill "-$1" "$server"
    wait "$server" || true
    server=
}

# Sends qemu-io commands to the served disk, and to a plain file that shows what must come of them.
send() {
    local target
    for target in "nbd+unix://?socket=$work/nbd" "$work/expected.img"; do
        printf '%s\n' "$@" flush | qemu-io -f raw "$target" >/dev/null
    done
}

# store SUFFIX FILE...
store() {
    tar -C "$work" --owner=0 --group=0 --mtime=@0 -cf - "${@:2}" |
        gzip -9n >"tests/sim/stored/v$version$1.tar.gz"
}

crash_with_dirty_data() {
    # A lap of the ring, then clean marks of both kinds, then dirty data: all under summaries.
    serve "$@"
    send 'write -P 0x20 1M 2M'{,,,,,,,,} 'write -z 3M 64k'
    "$build/dcdctl" drain "$work/control"
    send 'write -P 0x31 0 8k' 'write -P 0x32 32256 4k' 'write -z 1M 256k' 'write -P 0x33 1100k 512'
    stop TERM

    # Records that no summary covers yet, as a crash leaves them. On the cache they are parked.
    serve "$@" cache-kind=hdd log-gap=20K
    send 'write -P 0x41 4k 512' 'write -z -u 2M 128k' 'write -P 0x42 3M 4k' 'write -P 0x43 4092k 4k'
    stop KILL
}

# The first replace retires cache.img. The second is cut while its drain waits for the data disk.
retire_and_leave_unfinished() {
    local data="nbd+unix:///?socket=$work/far"
    nbdkit -f -U "$work/far" -P "$work/far.pid" file "$work/data.img" &
    far=$!
    until [[ -s $work/far.pid ]]; do sleep 0.1; done
    serve
    "$build/dcdctl" replace "$work/control" cache="$work/successor.img" cache-size=16M
    send 'write -P 0x51 1M 4k'
    kill -STOP "$far"
    "$build/dcdctl" replace "$work/control" cache="$work/unfinished.img" cache-size=16M &
    until "$build/dcdctl" status --json "$work/control" | jq -e .draining >/dev/null; do
        sleep 0.1
    done
    stop KILL
    mv "$work/cache.img" "$work/retired.img"
}

truncate -s 4M "$work/data.img"
qemu-io -f raw -c 'write -P 0x11 0 4M' "$work/data.img" >/dev/null
cp "$work/data.img" "$work/expected.img"

case ${1:-} in
plain)
    crash_with_dirty_data
    store '' data.img cache.img expected.img
    ;;
mirrored)
    crash_with_dirty_data mirror="$work/mirror.img" mirror-lag=0
    store -mirrored data.img cache.img mirror.img expected.img
    ;;
unused)
    retire_and_leave_unfinished
    store -unused data.img retired.img unfinished.img
    ;;
*)
    echo "Usage: make.sh plain|mirrored|unused" >&2
    exit 2
    ;;
esac
