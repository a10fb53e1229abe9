# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

disks=(data=/dev/vda cache=/dev/vdb)
# Some of these lengths are below the size that bypasses the cache, and some above.
LENGTHS=(700 4096 10000 65536 30001 1200000)
MIN_FILES=6
MIN_ROWS=30

contents_of() {
    dd if=/run/noise skip="$1" count="${LENGTHS[$1 % ${#LENGTHS[@]}]}" bs=2M \
        iflag=skip_bytes,count_bytes status=none
}

# Each load runs until its first error. These two print a line for each write that is durable.
write_synced_files() {
    local number=0
    while contents_of $((++number)) >"/mnt/files/$number" && sync "/mnt/files/$number" /mnt/files; do
        echo "$number"
    done
}

# If the file system has shut down, SQLite skips the sync of the journal's removal and still reports
# a commit. So the line comes from a read of the database, which then fails.
write_transactions() {
    {
        echo 'PRAGMA synchronous = EXTRA;'
        yes 'BEGIN; INSERT INTO entries (body) VALUES (randomblob(3000));
             UPDATE tally SET entries = entries + 1; COMMIT; SELECT last_insert_rowid() FROM tally;'
    } | stdbuf -oL sqlite3 -bail /mnt/database
}

write_unsynced_trees() {
    while cp -R /run/tree /mnt/new && rm -rf /mnt/old && mv /mnt/new /mnt/old; do :; done
}

lines_in() {
    wc -l <"$1"
}

load_is_under_way() {
    [[ ! -s /run/errors ]] || fail "the load failed while dcd ran: $(</run/errors)"
    (($(lines_in /run/files) >= MIN_FILES && $(lines_in /run/rows) >= MIN_ROWS))
}

commits_so_far() {
    status_of commits /run/control
}

commits_reach() {
    (($(commits_so_far) >= $1))
}

# Leaves in $old_files and $old_rows how much was synced before the last commit began, at the least.
kill_under_load() {
    local loads=()
    truncate -s 0 /run/files /run/rows /run/errors
    write_synced_files >>/run/files 2>>/run/errors || true &
    loads+=($!)
    write_transactions >>/run/rows 2>>/run/errors || true &
    loads+=($!)
    write_unsynced_trees 2>>/run/errors || true &
    loads+=($!)
    wait_until load_is_under_way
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

# Each file was synced before the next was made, so only the last one found may be incomplete.
count_whole_files() {
    local found number=0
    found=$(find /mnt/files -type f | wc -l)
    while contents_of $((number + 1)) | cmp -s - "/mnt/files/$((number + 1))"; do
        number=$((number + 1))
    done
    ((number + 1 >= found)) || fail "file $((number + 1)) of $found is wrong or missing" >&2
    echo "$number"
}

count_whole_transactions() {
    local verdict
    verdict=$(sqlite3 /mnt/database 'PRAGMA integrity_check;
        SELECT count(*) = ifnull(max(id), 0) AND count(*) = (SELECT entries FROM tally) FROM entries')
    [[ $verdict == $'ok\n1' ]] || fail "the database is damaged, or has a gap: $verdict" >&2
    sqlite3 /mnt/database 'SELECT count(*) FROM entries'
}

# survive_a_kill FILE_SYSTEM FLUSH
survive_a_kill() {
    local type=$1 flush=$2 files rows synced_files synced_rows old_files old_rows
    dcd_start "${disks[@]}" "flush=$flush" control=/run/control
    make_file_system "$type" "$NBD"
    mount -t "$type" "$NBD" /mnt
    mkdir /mnt/files
    sqlite3 /mnt/database 'CREATE TABLE entries (id INTEGER PRIMARY KEY, body);
        CREATE TABLE tally AS SELECT 0 AS entries'
    sync -f /mnt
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

head -c 2M /build/guest/vmlinuz >/run/noise
cp -R /source/src/log /run/tree
quietly dcdctl format "${disks[@]}"
for type in ext4 xfs; do
    for flush in durable ordered; do
        survive_a_kill "$type" "$flush"
    done
done
