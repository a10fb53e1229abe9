# shellcheck shell=bash disable=SC2154
# Each workload runs on $device, and prints its rate.

# random_writes WARM_UP_SECONDS SECONDS FIO_OPTION...
random_writes() {
    quietly fio --name=load "--filename=$device" --rw=randwrite --bs=4k --direct=1 --norandommap \
        --thread --group_reporting --time_based "--ramp_time=$1" "--runtime=$2" "${@:3}" \
        --output-format=json --output=/run/fio.json
    jq -e '.jobs[0] | select(.error == 0) | .write.iops' /run/fio.json
}

commits() {
    random_writes 2 4 --ioengine=psync --fdatasync=1 --size=32G "--numjobs=$1"
}

full_cache() {
    random_writes 30 20 --ioengine=libaio --iodepth=32 --fsync=256 --size=4G
}

# Nothing is zeroed, now or in the background, so the cache starts nearly empty.
mount_new_file_system() {
    quietly mkfs.ext4 -F -b 4096 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 "$device" 4G
    mount -t ext4 -o "noinit_itable,$1" "$device" /mnt
}

unmount_file_system() {
    disks_take_time 0
    umount /mnt
}

synced_files() {
    local report
    mount_new_file_system async
    report=$(fs_mark -d /mnt/files -t 4 -n 127 -s 10240 -S 1 -l /run/fs_mark.log)
    unmount_file_system
    tail -n 1 <<<"$report" | busybox awk '{ print $4 }'
}

# Sizes run evenly from 0.5 to 19.5 kB, in 16 folders.
make_paper_archive() {
    local file
    mkdir -p /run/tree/{0..15}
    for ((file = 0; file < tree_files; file++)); do
        printf '%*s' $((500 + file * 211 % 508 * 19000 / 507)) '' \
            >"/run/tree/$((file % 16))/$file"
    done
    tar -C /run -cf /run/tree.tar tree
}

unpack_copy_remove() {
    mkdir "$1"
    tar -C "$1" --no-same-owner -xf /run/tree.tar
    cp -R "$1/tree" "$1/copy"
    rm -r "$1/tree" "$1/copy"
}

paper() {
    local users=$1 user jobs=() job start microseconds
    [[ -e /run/tree.tar ]] || make_paper_archive
    mount_new_file_system sync
    start=${EPOCHREALTIME/./}
    for ((user = 0; user < users; user++)); do
        unpack_copy_remove "/mnt/$user" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do
        wait "$job"
    done
    microseconds=$((${EPOCHREALTIME/./} - start))
    unmount_file_system
    jq -n "$users * $tree_files * 1e6 / $microseconds"
}

run_workload() {
    case $1 in
    commit) commits 1 ;;
    commit16) commits 16 ;;
    files) synced_files ;;
    full) full_cache ;;
    paper[1-4]) paper "${1#paper}" ;;
    esac
}
