#!/bin/bash
# dcd in front of Ceph, as docs/remote.md describes: a one-node cluster on 127.0.0.1, and an RBD
# image exported by qemu-nbd. Writes go through dcd, also while qemu-nbd is down. After a drain the
# image must equal a file that got the same writes.
set -euo pipefail

build=$(realpath "${BUILD:-build}")
skip() {
    echo "skipped: $* (install ceph-mon, ceph-osd, ceph-common, qemu-utils and qemu-block-extra)"
    exit 77
}
for program in ceph ceph-mon ceph-osd monmaptool rbd qemu-nbd qemu-io qemu-img; do
    command -v "$program" >/dev/null || skip "$program is missing"
done
[[ $(qemu-img --help) == *" rbd "* ]] || skip "QEMU has no rbd driver"

work=$(mktemp -d)
finish() {
    local status=$? running
    mapfile -t running < <(jobs -p)
    ((${#running[@]} == 0)) || kill -KILL "${running[@]}" 2>/dev/null || true
    wait 2>/dev/null
    ((status == 0)) || tail -n 20 "$work"/*.log >&2
    rm -rf "$work"
}
trap finish EXIT

# Waits for a command to succeed while the given process lives.
await() {
    local pid=$1
    shift
    for _ in {1..600}; do
        kill -0 "$pid"
        "$@" &>/dev/null && return
        sleep 0.1
    done
    echo "gave up waiting for: $*" >&2
    return 1
}

export CEPH_CONF=$work/ceph.conf
unset CEPH_ARGS
fsid=$(</proc/sys/kernel/random/uuid)
monitor="[v2:127.0.0.1:$((20000 + RANDOM % 10000))]"
cat >"$CEPH_CONF" <<EOF
[global]
fsid = $fsid
mon host = $monitor
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
keyring = $work/keyring
run dir = $work
crash dir = $work/crash
admin socket = $work/\$name.\$pid.asok
log file = $work/\$name.log
mon cluster log file = $work/cluster.log
mon data = $work/mon
mon data avail crit = 1
osd data = $work/osd
osd pool default size = 1
osd crush chooseleaf type = 0
bluestore block size = 2147483648
EOF

start_ceph() {
    mkdir "$work/mon" "$work/osd"
    touch "$work/keyring"
    monmaptool --create --fsid "$fsid" --addv a "$monitor" "$work/monmap"
    ceph-mon -i a --mkfs --monmap "$work/monmap"
    ceph-mon -i a -f &
    # No client calls the port before our own monitor is known to hold it.
    await $! grep -q "is new leader" "$work/cluster.log"

    local osd_uuid
    osd_uuid=$(</proc/sys/kernel/random/uuid)
    timeout 60 ceph osd new "$osd_uuid"
    ceph-osd -i 0 --mkfs --osd-uuid "$osd_uuid"
    ceph-osd -i 0 -f &
    timeout 60 ceph osd pool create disks 8
    timeout 120 rbd pool init disks
    timeout 60 rbd create disks/home --size 256M
}

start_export() {
    rm -f "$work/rbd.sock"
    qemu-nbd --persistent --format=raw --cache=none --discard=unmap --socket="$work/rbd.sock" \
        "rbd:disks/home:conf=$CEPH_CONF" &>>"$work/qemu-nbd.log" &
    export_pid=$!
    await $export_pid nbdinfo --size "$data"
}

# Scattered small writes, each round over some of the last round's, and a flush.
small_writes() {
    local round=$1 i
    for ((i = 0; i < 1500; i++)); do
        echo "write -P $((1 + (i + round) % 255)) $(((i * (7919 + round % 2)) % 60000 * 4096 + \
            i % 8 * 512)) $((512 + i % 5 * 2048))"
    done
    echo flush
}

large_writes() {
    printf '%s\n' "write -P 171 100M 8M" "write -z 102M 1M" "write -z -u 20M 6M" flush
}

# Sends the commands on standard input both to dcd and to the model.
apply() {
    cat >"$work/commands"
    for target in "$disk" "$work/model.img"; do
        qemu-io -f raw -t writeback "$target" <"$work/commands" >"$work/qemu-io.log"
    done
}

data="nbd+unix:///?socket=$work/rbd.sock"
disk="nbd+unix:///?socket=$work/dcd.sock"
start_ceph &>"$work/setup.log"
start_export
truncate -s 256M "$work/model.img"

"$build/dcdctl" format data="$data" cache="$work/cache.img" cache-size=128M
nbdkit -f -U "$work/dcd.sock" "$build/nbdkit-dcd-plugin.so" data="$data" cache="$work/cache.img" \
    control="$work/control" on-exit=keep &>"$work/dcd.log" &
dcd_pid=$!
await $dcd_pid nbdinfo --size "$disk"

small_writes 0 | apply
large_writes | apply
small_writes 1 | apply
kill -KILL $export_pid
wait $export_pid 2>/dev/null || true
small_writes 2 | apply
start_export
"$build/dcdctl" drain "$work/control"

# With on-exit=keep, only the drain above can have completed the image.
kill $dcd_pid
wait $dcd_pid
kill $export_pid
wait $export_pid
timeout 120 rbd export --no-progress disks/home "$work/image.img"
cmp "$work/model.img" "$work/image.img"
echo "the RBD image equals the model"
