# shellcheck shell=bash source=tests/guest/inside/synced_load.sh
. /source/tests/guest/inside/synced_load.sh

disks=(data=/dev/vda cache=/dev/vdb)
notes=/run

commits_so_far() {
    status_of commits /run/control
}

commits_reach() {
    (($(commits_so_far) >= $1))
}

# Leaves in $old_files and $old_rows how much was synced before the last commit began, at the least.
kill_under_load() {
    start_synced_load
    old_files=$(lines_in /run/files)
    old_rows=$(lines_in /run/rows)
    wait_until commits_reach $(($(commits_so_far) + 2))
    dcd_kill
    # The unsynced load may need a flush to notice that the disk has gone.
    sync -f /mnt 2>/dev/null || true
    wait "${loads[@]}"
    umount /mnt
    wait_until nbd_is_detached
}

# survive_a_kill FILE_SYSTEM FLUSH
survive_a_kill() {
    local type=$1 flush=$2 files rows synced_files synced_rows old_files old_rows
    dcd_start "${disks[@]}" "flush=$flush" control=/run/control
    make_file_system "$type" "$NBD"
    mount -t "$type" "$NBD" /mnt
    kill_under_load

    dcd_start "${disks[@]}" "flush=$flush"
    mount -t "$type" "$NBD" /mnt
    files=$(count_whole_files)
    rows=$(count_whole_transactions)
    umount /mnt
    dcd_stop
    check_file_system "$type" /dev/vda

    synced_files=$(lines_in /run/files)
    synced_rows=$(lines_in /run/rows)
    echo "$type, flush=$flush: found $files files of $synced_files synced," \
        "and $rows transactions of $synced_rows committed"
    if [[ $flush == durable ]]; then
        ((files >= synced_files && rows >= synced_rows)) || fail "synced writes were lost"
    else
        ((files >= old_files && rows >= old_rows)) || fail "more than the last moments was lost"
    fi
}

quietly dcdctl format "${disks[@]}"
for pair in ${pairs:?}; do
    survive_a_kill "${pair%:*}" "${pair#*:}"
done
