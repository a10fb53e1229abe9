# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

NBD_DEVICE=/source/conf/nbd-device
SOCKET=/run/dcd/test/nbd
QUEUE=/sys/block/nbd0/queue

# nbdinfo_prints LINE: puts an nbdinfo that prints this where the script looks first.
nbdinfo_prints() {
    printf '#!/bin/bash\necho %q\n' "$1" >/usr/local/bin/nbdinfo
    chmod +x /usr/local/bin/nbdinfo
}

# expect_attached_with SETTING VALUE
expect_attached_with() {
    quietly "$NBD_DEVICE" attach test
    [[ $(<"$QUEUE/$1") == "$2" ]] || fail "$1 is $(<"$QUEUE/$1"), not $2"
}

detach() {
    quietly "$NBD_DEVICE" detach test
    wait_until nbd_is_detached
}

stop() {
    kill "$server"
    wait "$server"
}

expect_refusal() {
    local output
    output=$("$NBD_DEVICE" attach test 2>&1) && fail "it attached the disk: $output"
    [[ $output == *"$1"* ]] || fail "wanted '$1' in: $output"
    nbd_is_detached || fail "the refusal left a device"
}

# serve DATA_DISK [OPTION...]
serve() {
    printf '%s\n' "data=$1" cache=/dev/vdb "${@:2}" >/etc/dcd/test.conf
    quietly dcdctl format config=/etc/dcd/test.conf
    dcd_serve config=/etc/dcd/test.conf control=/run/control
}

mkdir -p /etc/dcd "${SOCKET%/*}"
mount -t tmpfs local /usr/local
mkdir /usr/local/bin
ln -s /build/dcdctl /usr/local/bin
expect_refusal "no server answers"

serve /dev/vda
expect_attached_with logical_block_size 512
[[ $(<"$QUEUE/scheduler") == *"[none]"* ]] || fail "the device has a scheduler"
expect_bypass 256 /run/control
detach
stop

serve /dev/vdc bypass=2M
expect_attached_with logical_block_size 4096
expect_attached_with max_sectors_kb 2048
detach

for line in $'\t"block_size_minimum": 4096,' $'\tblock_size_minimum: 4096 (4K)'; do
    nbdinfo_prints "$line"
    expect_attached_with logical_block_size 4096
    detach
done
for line in '' 'block_size_minimum: 4K' '"block_size_minimum": 65536,'; do
    nbdinfo_prints "$line"
    expect_refusal "the sector size is unknown"
done
stop
