# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

# The kernel cannot free about 7 MiB of what it calls available.
SPARE_KIB=$((24 * 1024))
# What PR_SET_IO_FLUSHER sets: PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
IO_FLUSHER=0x180000

# field_of FILE NAME
field_of() {
    sed -En "s/^$2:?[[:space:]]+([0-9]+).*/\1/p" "$1"
}

# A deadlock needs bad luck, so check the guards against it as well as the outcome.
check_guards() {
    local thread line fields
    for thread in "/proc/$server"/task/*; do
        # io_uring's workers come and go.
        read -r line 2>/dev/null <"$thread/stat" || continue
        read -ra fields <<<"${line##*) }"
        (((fields[6] & IO_FLUSHER) == IO_FLUSHER)) ||
            fail "thread ${line%) *}) could wait for writeback when it allocates"
    done
    (($(field_of "/proc/$server/status" VmLck) > 0)) || fail "dcd's memory is not locked"
}

disks=(data=/dev/vda cache=/dev/vdb)
quietly dcdctl format "${disks[@]}"
dcd_start "${disks[@]}"
make_file_system ext4 "$NBD"
mount "$NBD" /mnt
mkdir /mnt/copies
check_guards

# Leave little memory, and let dirty pages take all of it, so that reclaim has to wait for dcd.
fallocate -l $(($(field_of /proc/meminfo MemAvailable) - SPARE_KIB))K /run/ballast
echo 100 >/proc/sys/vm/dirty_ratio
echo 90 >/proc/sys/vm/dirty_background_ratio

# Each cp would take 4 MiB for its buffer, and the four would leave no memory for dirty pages.
writers=()
for archive in /work/*.tar; do
    tar -C /mnt/copies -b 96 -xf "$archive" &
    writers+=($!)
done
for writer in "${writers[@]}"; do
    wait "$writer"
done
umount /mnt
dcd_stop

(($(field_of /proc/vmstat oom_kill) == 0)) || fail "the kernel ran out of memory"
waits=$(field_of /proc/vmstat nr_vmscan_immediate_reclaim)
((waits > 0)) || fail "reclaim met no page that was waiting for dcd, so this proved nothing"
echo "reclaim met $waits pages that were waiting for dcd, and every writer finished"
