# shellcheck shell=bash source=tests/guest/inside/common.sh
# A load on /mnt that notes what it has made durable in the folder $notes, and its check after a cut.
. /source/tests/guest/inside/common.sh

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
    [[ ! -s ${notes:?}/errors ]] || fail "the load failed while dcd ran: $(<"$notes/errors")"
    (($(lines_in "$notes/files") >= MIN_FILES && $(lines_in "$notes/rows") >= MIN_ROWS))
}

# On a new file system. The processes are $loads.
start_synced_load() {
    [[ -e /run/tree ]] || cp -R /source/src/log /run/tree
    mkdir /mnt/files
    sqlite3 /mnt/database 'CREATE TABLE entries (id INTEGER PRIMARY KEY, body);
        CREATE TABLE tally AS SELECT 0 AS entries'
    sync -f /mnt
    truncate -s 0 "$notes"/{files,rows,errors}
    write_synced_files >>"$notes/files" 2>>"$notes/errors" || true &
    loads=($!)
    write_transactions >>"$notes/rows" 2>>"$notes/errors" || true &
    loads+=($!)
    write_unsynced_trees 2>>"$notes/errors" || true &
    loads+=($!)
    wait_until load_is_under_way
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

# The same in every boot.
head -c 2M "${kernel:?}" >/run/noise
