# shellcheck shell=bash disable=SC2154
# work_NAME runs on $device. It leaves in /run/result either fio's report, as `fio`, or a count and
# its microseconds, as `timed`; and the disks' counters, as `before` and `after`.

COMMITS=(--rw=randwrite --size=32g --fdatasync=1)
DEEP_WRITES=(--rw=randwrite --size=4g --ioengine=libaio --iodepth=32 --fsync=256)
HOT_READS=(--rw=randread --size=32g --io_size=16m --randseed=5 --ioengine=libaio)

# Unless randrepeat is off, fio ignores a seed, and a work rewrites the blocks of its warm-up.
run_fio() {
    fio --thread --group_reporting --direct=1 --norandommap --randrepeat=0 --randseed=1 --bs=4k \
        "--filename=$device" --output-format=json "$@"
}

warm_up() {
    run_fio --name=warm "$@" >/dev/null
}

save_counters() {
    cat /sys/block/model?/stat >"/run/result/$1"
}

measure() {
    save_counters before
    run_fio "$@" >/run/result/fio
    save_counters after
}

# measure_for WARM_UP_SECONDS SECONDS FIO_OPTION...
measure_for() {
    { sleep "$1" && save_counters before; } &
    run_fio --name=work --time_based "--ramp_time=$1" "--runtime=$2" "${@:3}" >/run/result/fio
    save_counters after
}

# measure_command COUNT COMMAND...
measure_command() {
    local start host_interrupts
    save_counters before
    host_interrupts=$(grep virtio /proc/interrupts)
    start=${EPOCHREALTIME/./}
    "${@:2}" >/dev/null
    echo "$1 $((${EPOCHREALTIME/./} - start))" >/run/result/timed
    if [[ $host_interrupts != "$(grep virtio /proc/interrupts)" ]]; then
        echo "the work waited for a file from the host, so its time is wrong"
        return 1
    fi
    save_counters after
}

# burst JOBS: it ends after 4 s or 48 MiB, so that it fits the cache.
burst() {
    warm_up "${COMMITS[@]}" "--numjobs=$1" --io_size=$((16 / $1))m --runtime=2 --randseed=9
    measure --name=work "${COMMITS[@]}" "--numjobs=$1" --io_size=$((48 / $1))m --runtime=4
}

work_commit() {
    burst 1
}

work_commit16() {
    burst 16
}

# So short that it also fits dm-writeboost, which spends 512 KiB of its cache on each flush.
work_spurt16() {
    measure --name=work "${COMMITS[@]}" --numjobs=16 --io_size=384k
}

fill_cache() {
    warm_up "${DEEP_WRITES[@]}" --time_based --runtime=20 --randseed=9
}

fill_cache_once() {
    warm_up "${DEEP_WRITES[@]}" "--io_size=${cache_mib}m" --randseed=9
}

work_full() {
    fill_cache
    measure_for 0 60 "${DEEP_WRITES[@]}"
}

work_steady() {
    fill_cache
    measure_for 20 60 --rw=randwrite --size=4g --fdatasync=1
}

work_steady15() {
    fill_cache_once
    measure_for 5 15 --rw=randwrite --size=4g --fdatasync=1
}

work_mixed() {
    measure_for 90 60 --rw=randrw --rwmixread=70 --bs=8k --size=4g --fdatasync=8 --numjobs=4 \
        --random_distribution=zoned:60/1:30/9:10/90
}

# hot_reads DEPTH
hot_reads() {
    for _ in 1 2 3; do
        warm_up "${HOT_READS[@]}" --iodepth=8
        sleep 2
    done
    measure --name=work "${HOT_READS[@]}" "--iodepth=$1"
}

work_hot() {
    hot_reads 1
}

work_hot32() {
    hot_reads 32
}

work_stream() {
    measure_for 0 6 --rw=write --bs=1m --offset=8g --size=16g --ioengine=libaio --iodepth=4 \
        --end_fsync=1
}

work_beside() {
    measure --time_based --runtime=6 --name=work "${COMMITS[@]}" \
        --name=copy --new_group --rw=write --bs=1m --offset=40g --size=16g
}

# mount_new OPTION: nothing is zeroed, now or in the background, so the cache stays nearly empty.
mount_new() {
    mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 "$device" 4G
    mount -t ext4 -o "noinit_itable,$1" "$device" /mnt
    sleep 10
}

work_files() {
    mount_new async
    measure_command 508 fs_mark -d /mnt/files -t 4 -n 127 -s 10240 -S 1 -l /run/fs_mark.log
}

work_sqlite() {
    local row
    mount_new async
    {
        echo 'pragma journal_mode=wal; pragma synchronous=full;'
        echo 'create table t(k integer primary key, v);'
        for ((row = 0; row < 1000; row++)); do
            echo "insert into t values($((row * 7919 % 100003)), randomblob(300));"
        done
    } >/run/work.sql
    measure_command 1000 sqlite3 -init /dev/null -bail /mnt/db '.read /run/work.sql'
}

unpack_copy_remove() {
    mkdir "$1"
    tar -C "$1" --no-same-owner -xf /run/tree.tar
    cp -R "$1/tree" "$1/copy"
    rm -r "$1/tree" "$1/copy"
}

# paper_users COUNT
paper_users() {
    local user users=()
    for ((user = 0; user < $1; user++)); do
        unpack_copy_remove "/mnt/$user" &
        users+=($!)
    done
    for user in "${users[@]}"; do
        wait "$user"
    done
}

work_paper1() {
    mount_new dirsync
    measure_command 508 paper_users 1
}

work_paper4() {
    mount_new dirsync
    measure_command 2032 paper_users 4
}

# On a terminal it would draw its progress.
replace_quietly() {
    dcdctl replace /run/control "$1" 2>&1 | cat >&2
}

# replace_under_load cache|mirror: the newcomer lies beside the old one. This leaves both fio's
# report and the time of the replace. The reads are paced: the modelled drive does not age
# them, so with no pause it would never come to a distant one of dcd's own.
replace_under_load() {
    local newcomer clients
    newcomer=$(partition "${!1%p1}" 3 1025 "$cache_mib")
    fill_cache_once
    run_fio --trigger-file=/run/replaced --time_based --ramp_time=2 --runtime=1000 --size=4g \
        --name=scattered --rw=randwrite --fdatasync=1 --numjobs=12 \
        --name=hot --rw=randwrite --fdatasync=1 --numjobs=4 --size=1m \
        --name=reads --rw=randread --rate_iops=20 >/run/result/fio &
    clients=$!
    sleep 3
    measure_command 1 replace_quietly "$1=$newcomer"
    sleep 2
    : >/run/replaced
    wait $clients
}

work_replace-cache() {
    replace_under_load cache
}

work_replace-mirror() {
    replace_under_load mirror
}
