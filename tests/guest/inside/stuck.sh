# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh

disks=(data=/run/below/data.img cache=/run/cache.img)

ask_for_restart() {
    expect_error "has failed*stuck in the kernel" dcdctl restart "$NBD"
    expect_failed data.img "stuck in the kernel"
}

# It does not return before the server has gone.
detach_by_force() {
    dcdctl detach --force data.img &>/dev/null &
    wait_until test ! -e /run/dcd/data.img/device
    umount /mnt
    # The kernel shows an NBD device as connected for as long as it is mounted.
    wait_until nbd_is_detached
}

kill_and_detach_by_force() {
    kill -KILL "$(status_of pid)"
    detach_by_force
}

# get_free ACTION LEAST_SECONDS MOST_SECONDS: with the server stuck, the action ends in an unmount.
get_free() {
    local writer began took
    dcd_attach "${disks[@]}" mode=writethrough
    mount_with_note "$NBD"
    # No signal ends a write to a frozen file system.
    fsfreeze --freeze /run/below
    dd if=/dev/zero of=/mnt/waiting bs=4K count=1 oflag=direct status=none 2>/dev/null &
    writer=$!
    sleep 5
    began=$SECONDS
    { sleep "$3" && fsfreeze --unfreeze /run/below; } &
    local thaw=$!
    "$1"
    ! wait "$writer" || fail "$1: the write was answered"
    took=$((SECONDS - began))
    ((took >= $2 && took < $3)) || fail "$1: the device failed after $took s"

    wait "$thaw"
    [[ $1 != ask_for_restart ]] || expect_error "has failed*is detached now" dcdctl detach "$NBD"
    expect_nothing_left
    expect_note "${disks[@]}"
    echo "$1: the device failed after $took s, and was attached again"
}

# Tasks are meant to hang here.
echo 0 >/proc/sys/kernel/hung_task_timeout_secs
make_file_system ext4 /dev/vda
mkdir /run/below
mount /dev/vda /run/below
truncate -s 64M /run/below/data.img
quietly dcdctl format "${disks[@]}" cache-size=16M

get_free ask_for_restart 600 700
get_free detach_by_force 0 100
if [[ ${transport:?} == nbd ]]; then
    get_free kill_and_detach_by_force 0 100
else
    echo "skipped the kill: the kernel frees a ublk device only once its killed server has gone"
fi
