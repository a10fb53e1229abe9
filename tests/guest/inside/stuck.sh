# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh

LEAST_SECONDS=600
MOST_SECONDS=700

disks=(data=/run/below/data.img cache=/run/cache.img)

# Tasks are meant to hang here.
echo 0 >/proc/sys/kernel/hung_task_timeout_secs
make_file_system ext4 /dev/vda
mkdir /run/below
mount /dev/vda /run/below
truncate -s 64M /run/below/data.img
quietly dcdctl format "${disks[@]}" cache-size=16M
dcd_attach "${disks[@]}" mode=writethrough
mount_with_note "$NBD"
server=$(status_of pid)

# No signal ends a write to a frozen file system.
fsfreeze --freeze /run/below
dd if=/dev/zero of=/mnt/waiting bs=4K count=1 oflag=direct status=none 2>/dev/null &
writer=$!
wait_until grep -qs '^State:.D' "/proc/$server"/task/*/status
sleep 5
began=$SECONDS
{ sleep "$MOST_SECONDS" && fsfreeze --unfreeze /run/below; } &
expect_error "has failed*stuck in the kernel" dcdctl restart "$NBD"
! wait "$writer" || fail "the write was answered"
took=$((SECONDS - began))
((took >= LEAST_SECONDS && took < MOST_SECONDS)) || fail "the device failed after $took s"
expect_failed data.img "stuck in the kernel"
((SECONDS - began < MOST_SECONDS)) || fail "the unmount had to wait for the server"

wait $!
expect_error "has failed*is detached now" dcdctl detach "$NBD"
expect_nothing_left
expect_note "${disks[@]}"
echo "the device failed after $took s, and was attached again"
