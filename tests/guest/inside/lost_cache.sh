# shellcheck shell=bash source=tests/guest/inside/synced_load.sh
. /source/tests/guest/inside/synced_load.sh
# shellcheck source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh

notes=/work
# The lag, and ample time for the mirror's own writes under emulation.
OLD_SECONDS=4

# With idle=off much is dirty at the cut, so the data disk alone would not do.
disks=(data=/dev/vda2 cache=/dev/vdc "mirror-lag=${lag:?}" idle=off)
if [[ $lag == 0 ]]; then
    disks+=(mirror=/dev/vdb)
else
    disks+=(mirror=/dev/vda1)
fi

# Unlike a power-off, this shuts no device down first.
cut_power() {
    quietly dcdctl format "${disks[@]}"
    dcd_attach "${disks[@]}"
    make_file_system "${type:?}" "$NBD"
    mount -t "$type" "$NBD" /mnt
    start_synced_load
    echo "$(lines_in /work/files) $(lines_in /work/rows)" >/work/old
    sleep "$OLD_SECONDS"
    [[ $(status_of health) == ok ]] || fail "the disk is not well: $(dcdctl status "$NBD")"
    (($(status_of dirty_bytes) > 0)) || fail "nothing is dirty, so the cut would prove nothing"
    load_is_under_way
    check_no_io_errors
    report_status
    echo b >/proc/sysrq-trigger
}

recover() {
    local before files rows synced_files synced_rows old_files old_rows
    before=$(writes_to vda vdb)
    expect_refusal "/dev/vdc*degraded=true" dcdctl attach "${disks[@]}" "transport=${transport:?}"
    [[ $(writes_to vda vdb) == "$before" ]] || fail "a start that was refused wrote to a disk"

    dcd_attach "${disks[@]}" degraded=true
    [[ $(status_of health) == degraded ]] || fail "the cache is not missed: $(dcdctl status "$NBD")"
    mount -t "$type" "$NBD" /mnt
    files=$(count_whole_files)
    rows=$(count_whole_transactions)
    umount /mnt
    check_file_system "$type" "$NBD"
    dcd_detach
    check_file_system "$type" /dev/vda2
    check_no_io_errors

    synced_files=$(lines_in /work/files)
    synced_rows=$(lines_in /work/rows)
    read -r old_files old_rows </work/old
    echo "$type, mirror-lag=$lag: found $files files of $synced_files synced," \
        "and $rows transactions of $synced_rows committed"
    if [[ $lag == 0 ]]; then
        ((files >= synced_files && rows >= synced_rows)) || fail "synced writes were lost"
    else
        ((files >= old_files && rows >= old_rows)) || fail "more than the last $OLD_SECONDS s were lost"
    fi
}

"${step:?}"
