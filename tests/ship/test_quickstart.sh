#!/bin/bash
# The quick start proves itself, serves until Ctrl-C, and leaves nothing behind.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
scripts/install-deps.sh --list build || skip "the quick start would install packages"
BUILD=$(realpath --relative-to=. "$BUILD")
export BUILD TMPDIR="$work/a b"
mkdir "$TMPDIR"

expect "$(scripts/quickstart.sh --check)" "the data disk alone holds it"

# A background job would otherwise ignore SIGINT.
env --default-signal=INT scripts/quickstart.sh >"$work/output" &
quickstart=$!
eventually grep -q Ctrl-C "$work/output"
for line in 'nbd-client -unix' scheduler max_sectors_kb 'mkfs.ext4 /dev/nbd0' 'mount /dev/nbd0'; do
    expect "$(<"$work/output")" "$line"
done
expect "$("$BUILD/dcdctl" status --json "$TMPDIR"/*/dcd.ctl)" dirty_bytes
kill -INT "$quickstart"
wait "$quickstart" || fail "Ctrl-C did not end it cleanly"
rmdir "$TMPDIR" || fail "it left its files"
