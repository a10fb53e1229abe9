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
    for thread in "/proc/$1"/task/*; do
        # io_uring's workers come and go.
        read -r line 2>/dev/null <"$thread/stat" || continue
        read -ra fields <<<"${line##*) }"
        (((fields[6] & IO_FLUSHER) == IO_FLUSHER)) ||
            fail "thread ${line%) *}) could wait for writeback when it allocates"
    done
    (($(field_of "/proc/$1/status" VmLck) > 0)) || fail "process $1 has no locked memory"
    (($(<"/proc/$1/oom_score_adj") == -1000)) || fail "process $1 may be killed for its memory"
}

check_all_guards() {
    local process
    server=$(status_of pid)
    for process in "$server" $(supervisors); do
        check_guards "$process"
    done
}

# It starts no program, which would take longer than the shortage lasts.
count_waits() {
    local name count
    while read -r name count; do
        [[ $name != nr_vmscan_immediate_reclaim ]] || waits=$count
    done </proc/vmstat
}

reclaim_has_waited() {
    count_waits
    ((waits > 0))
}

# limit_dirty_pages PERCENT BACKGROUND_PERCENT
limit_dirty_pages() {
    echo "$1" >/proc/sys/vm/dirty_ratio
    echo "$2" >/proc/sys/vm/dirty_background_ratio
}

disks=(data=/dev/vda cache=/dev/vdb)
quietly dcdctl format "${disks[@]}"
dcd_attach "${disks[@]}"
make_file_system ext4 "$NBD"
mount "$NBD" /mnt
mkdir /mnt/copies
check_all_guards

# Leave little memory, and let dirty pages take all of it, so that reclaim has to wait for dcd.
fallocate -l $(($(field_of /proc/meminfo MemAvailable) - SPARE_KIB))K /run/ballast
limit_dirty_pages 100 90

# Each cp would take 4 MiB for its buffer, and the four would leave no memory for dirty pages.
writers=()
for archive in /work/*.tar; do
    tar -C /mnt/copies -b 96 -xf "$archive" &
    writers+=($!)
done
wait_until reclaim_has_waited
# The kernel's usual limits. With none, dirty pages would take what the next server needs.
limit_dirty_pages 20 10
kill -KILL "$server"
kill -0 "${writers[@]}" 2>/dev/null || fail "the writers had finished before the kill"
dd "if=$NBD" of=/dev/null bs=4K count=1 iflag=direct status=none
limit_dirty_pages 100 90
for writer in "${writers[@]}"; do
    wait "$writer"
done
umount /mnt
(($(status_of restarts) == 1)) || fail "it took $(status_of restarts) new servers"
check_all_guards
dcd_detach
check_no_io_errors

(($(field_of /proc/vmstat oom_kill) == 0)) || fail "the kernel ran out of memory"
count_waits
echo "reclaim met $waits pages that were waiting for dcd, and every writer outlived the server"
