# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh
# shellcheck source=tests/guest/inside/device.sh
. /source/tests/guest/inside/device.sh

READERS=40
KILLS=10

# configure LINE...
configure() {
    printf '%s\n' data=/dev/vda cache=/dev/vdb "$@" >/etc/dcd/disk.conf
}

has_requests() {
    local reads
    read -r reads _ <"/sys/block/${NBD##*/}/inflight"
    ((reads >= $1))
}

# kill_with_requests COUNT: stops the server until the kernel has that many for it.
kill_with_requests() {
    local server reader readers=()
    server=$(status_of pid)
    kill -STOP "$server"
    for ((reader = 0; reader < READERS; reader++)); do
        holds_noise "$NBD" &
        readers+=($!)
    done
    wait_until has_requests "$1"
    kill -KILL "$server"
    for reader in "${readers[@]}"; do
        wait "$reader" || fail "a request was lost with a queue of $1"
    done
}

outlive_a_full_queue() {
    dcd_attach disk
    put_noise "$NBD"
    expect_queue nr_requests 32
    kill_with_requests 32
    echo 33 >"/sys/block/${NBD##*/}/queue/nr_requests"
    kill_with_requests 33
    dcd_detach
}

# Sets $successor once a new server has the kernel's queue open. It starts no program, to be quick.
find_successor() {
    local children descriptor
    read -ra children <"/proc/$1/task/$1/children" || true
    for successor in "${children[@]}"; do
        ((successor != $2)) || continue
        for descriptor in "/proc/$successor"/fd/*; do
            [[ ! $descriptor -ef /dev/ublkc0 ]] || return 0
        done
    done
    return 1
}

outlive_deaths_during_recovery() {
    local round server supervisor
    dcd_attach disk
    supervisor=$(supervisors | sort -n | head -n 1)
    put_noise "$NBD"
    for ((round = 0; round < KILLS; round++)); do
        server=$(status_of pid)
        kill -KILL "$server"
        until find_successor "$supervisor" "$server"; do
            [[ ! -e /run/dcd/disk/failed ]] || fail "the disk failed in round $round"
        done
        kill -KILL "$successor"
        holds_noise "$NBD" || fail "the device was lost in round $round"
    done
    dcd_detach
}

# A request that arrives just as the server leaves must reach the next one.
outlive_restarts_under_constant_load() {
    local round reader readers=()
    dcd_attach disk
    for reader in 1 2 3 4; do
        until [[ -e /run/enough ]]; do
            dd "if=$NBD" of=/dev/null bs=4K count=4K iflag=direct status=none
        done &
        readers+=($!)
    done
    for ((round = 0; round < KILLS; round++)); do
        quietly dcdctl restart "$NBD"
    done
    touch /run/enough
    for reader in "${readers[@]}"; do
        wait "$reader"
    done
    dcd_detach
}

remove_under_a_stalled_server() {
    local reader
    dcd_attach disk
    put_noise "$NBD"
    kill -STOP "$(status_of pid)"
    dd "if=$NBD" of=/dev/null count=1 iflag=direct 2>/dev/null &
    reader=$!
    wait_until has_requests 1
    quietly dcdctl detach --force "$NBD"
    ! wait "$reader" || fail "a read was answered by a server that had stalled"
    holds_noise /dev/vda || fail "what was answered did not reach the data disk"
}

# The standby finds a device that was made but never recorded.
clear_away_half_a_device() {
    dcd_attach disk
    touch /run/dcd/disk/serving
    rm /run/dcd/disk/device
    kill -KILL "$(supervisors | sort -n | head -n 1)"
    wait_until test ! -e /sys/class/ublk-char/ublkc0
    NBD=$(dcdctl attach disk)
    holds_noise "$NBD" || fail "the disk did not come back"
    dcd_detach
}

remove_a_device_whose_mark_is_lost() {
    dcd_attach disk
    rm /run/dcd/disk/ublk.mark
    quietly dcdctl restart disk
    dcd_detach
}

keep_the_server_for_another_device() {
    local server
    dcd_attach disk
    server=$(status_of pid)
    quietly mkfs.btrfs -f "$NBD"
    for round in 1 2 3; do
        mount -o discard "$NBD" /mnt
        cp /build/dcdctl "/mnt/$round"
        umount /mnt
        quietly dcdctl detach --keep-server "$NBD"
        NBD=$(dcdctl attach disk)
    done
    expect_status pid "$server"
    mount "$NBD" /mnt
    rm /mnt/1
    kill -KILL "$server"
    quietly btrfs scrub start -B /mnt
    cmp /build/dcdctl /mnt/3
    umount /mnt
    dcd_detach
    quietly btrfs check /dev/vda
}

# expect_restart_keeps TRANSPORT: whatever the config file says by now.
expect_restart_keeps() {
    [[ $(dcdctl restart disk 2>&1) == *"transport stays $1 until the disk is attached again"* ]] ||
        fail "the restart did not say that the transport stays $1"
    holds_noise "$NBD"
}

keep_the_transport() {
    configure transport=auto
    NBD=$(dcdctl attach disk)
    put_noise "$NBD"
    [[ $(dcdctl restart disk 2>&1) != *warning* ]] || fail "transport=auto gives a warning"
    configure
    expect_restart_keeps ublk
    dcd_detach
    NBD=$(dcdctl attach disk)
    configure transport=ublk
    expect_restart_keeps nbd
    dcd_detach
}

miss_the_server_program() {
    mkdir /run/alone
    cp /build/{dcdctl,nbdkit-dcd-plugin.so} /run/alone
    expect_refusal "dcd-ublk does not run*Install dcd again" /run/alone/dcdctl attach disk
    dcd_attach disk
    expect_refusal "dcd-ublk does not run" /run/alone/dcdctl restart disk
    dcd_detach
    NBD=$(/run/alone/dcdctl attach disk transport=auto 2>/run/message)
    [[ $NBD == /dev/nbd? ]] || fail "transport=auto gave $NBD: $(</run/message)"
    dcd_detach
}

miss_io_uring() {
    echo 2 >/proc/sys/kernel/io_uring_disabled
    expect_refusal "needs io_uring*io_uring_disabled*transport=nbd" dcdctl attach disk
}

mkdir /etc/dcd
configure transport=ublk
quietly dcdctl format config=/etc/dcd/disk.conf
for part in outlive_a_full_queue outlive_deaths_during_recovery \
    outlive_restarts_under_constant_load remove_under_a_stalled_server \
    clear_away_half_a_device remove_a_device_whose_mark_is_lost keep_the_server_for_another_device \
    keep_the_transport miss_the_server_program miss_io_uring; do
    "$part"
    expect_nothing_left
    echo "passed: ${part//_/ }"
done
! grep -E 'WARNING|BUG' <(dmesg) || fail "the kernel complained"
