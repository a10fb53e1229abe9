# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

# Each writer's length, and its way to the disk.
WRITERS=("4096 conv=fsync" "30001 conv=fsync" "1200000 conv=fsync"
    "65536 oflag=direct,dsync" "1048576 oflag=direct")
ROUNDS=4
FILE_SYSTEM_MIB=56

# contents_of WRITER ROUND [DD_OPERAND...]
contents_of() {
    dd if=/run/noise skip=$(($1 * 1000 + $2)) count="${WRITERS[$1]% *}" bs=2M \
        iflag=skip_bytes,count_bytes status=none "${@:3}"
}

# holds WRITER ROUND: reads past the page cache.
holds() {
    dd "if=/mnt/$1.$2" iflag=direct bs=2M status=none |
        cmp -n "${WRITERS[$1]% *}" - /run/noise 0 $(($1 * 1000 + $2))
}

write_and_verify() {
    local round=0
    while ((++round <= ROUNDS)) || [[ ! -e /run/resumed ]]; do
        contents_of "$1" "$round" "of=/mnt/$1.$round" "${WRITERS[$1]#* }"
        holds "$1" "$round"
        echo >&3
    done
}

check_no_errors() {
    check_no_io_errors
    ! grep -m 10 -E 'nbd[0-9]+: .*(timed out|failed|Dead|reply)' <(dmesg) ||
        fail "the kernel dropped a connection or a request"
    [[ ! -s /run/errors ]] || fail "the load failed: $(head /run/errors)"
}

# Tasks are meant to hang here. The disks are in memory, since the clock leaps while the host works.
echo 0 >/proc/sys/kernel/hung_task_timeout_secs
disks=(data=/run/data.img cache=/run/cache.img)
truncate -s 64M /run/data.img
head -c 4M /dev/urandom >/run/noise
if ${by_hand:?}; then
    dcd_start "${disks[@]}" cache-size=16M create=true
else
    dcd_attach "${disks[@]}" cache-size=16M create=true
    server=$(status_of pid)
fi
quietly mkfs.ext4 -F -b 4096 "$NBD" "${FILE_SYSTEM_MIB}M"
mount "$NBD" /mnt

mkfifo /run/rounds
exec 3<>/run/rounds
loads=()
for writer in "${!WRITERS[@]}"; do
    write_and_verify "$writer" &>>/run/errors &
    loads+=($!)
done
for _ in "${WRITERS[@]}"; do
    read -ru 3
done

kill -STOP "$server"
# This is more than the socket holds, so one request stalls half sent.
dd if=/run/noise "of=$NBD" bs=4M "seek=${FILE_SYSTEM_MIB}M" oflag=direct,seek_bytes status=none 2>>/run/errors &
loads+=($!)
sleep "${stall_seconds:?}"
check_no_errors
for load in "${loads[@]}"; do
    [[ -e /proc/$load ]] || fail "a writer did not wait for the server, so this proved too little"
done
touch /run/resumed
kill -CONT "$server"

for load in "${loads[@]}"; do
    wait "$load" || echo "a writer ended with status $?" >>/run/errors
done
check_no_errors
umount /mnt
if $by_hand; then
    dcd_stop
else
    (($(status_of pid) == server)) || fail "the server was replaced for being slow"
    dcd_detach
fi
check_file_system ext4 /run/data.img
cmp -n 4M /run/data.img /run/noise "${FILE_SYSTEM_MIB}M" 0
echo "${#loads[@]} writers waited for $stall_seconds s, with no error, and the data disk passes e2fsck"
