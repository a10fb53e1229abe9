# shellcheck shell=bash
# What every script in the guest begins with. The script is process 1: when it ends, its status
# goes to the host and the guest powers off.
set -Eeuo pipefail
shopt -s inherit_errexit

exec </dev/null >/dev/ttyS1 2>&1
stty -F /dev/ttyS1 -opost

report_status() {
    echo "$?" >/work/status
    # Changing a terminal's mode waits until its output has gone.
    stty -F /dev/ttyS1 opost
}
trap 'report_status; busybox poweroff -nf' EXIT
trap 'echo "FAILED: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR

while read -r assignment; do
    [[ -z $assignment ]] || declare "$assignment"
done </work/variables

SOCKET=/run/by-hand.sock
NBD=/dev/nbd0 # the device, whatever the transport
# shellcheck disable=SC2034 # for pgrep -f
SERVER_PATTERN='^(nbdkit|[^ ]*dcd-ublk) .*handover='
# shellcheck disable=SC2034 # for the scripts that call serve_remote
REMOTE='nbd+unix:///?socket=/run/remote.sock'

fail() {
    echo "FAILED: $*"
    [[ ! -s /run/syslog ]] || tail -n 20 /run/syslog
    exit 1
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || fail "$*: $output"
}

# wait_until COMMAND...: the limit is there to end a hang, and is far above any honest wait. It
# counts tries, since a clock that skips idle time leaps whenever the guest waits for the host.
wait_until() {
    local tries=0
    until "$@"; do
        ((++tries < 900)) || fail "gave up waiting for: $*"
        sleep 0.2
    done
}

server_listens() {
    [[ -e /proc/$server ]] || fail "dcd did not start: $(</run/dcd.log)"
    [[ -e /run/dcd.pid ]]
}

# dcd_serve OPTION...: serves $SOCKET. The server's process is $server, and it logs to /run/dcd.log.
dcd_serve() {
    rm -f "$SOCKET" /run/dcd.pid
    nbdkit -f -U "$SOCKET" -P /run/dcd.pid /build/nbdkit-dcd-plugin.so "$@" 2>/run/dcd.log &
    server=$!
    wait_until server_listens
}

# dcd_start OPTION...: serves $NBD by hand, with no supervisor, as the manual describes it.
dcd_start() {
    dcd_serve "$@"
    quietly nbd-client -unix "$SOCKET" "$NBD"
    echo none >"/sys/block/${NBD##*/}/queue/scheduler"
    echo 1024 >"/sys/block/${NBD##*/}/queue/max_sectors_kb"
}

nbd_is_detached() {
    [[ ! -e /sys/block/${NBD##*/}/pid && ($NBD == /dev/nbd* || ! -e /sys/block/${NBD##*/}) ]]
}

dcd_stop() {
    quietly nbd-client -d "$NBD"
    wait_until nbd_is_detached
    kill "$server"
    wait "$server" || fail "dcd stopped with status $?: $(</run/dcd.log)"
}

dcd_kill() {
    kill -KILL "$server"
    wait "$server" 2>/dev/null || true
    # The kernel holds the requests that were in flight until it is told to disconnect.
    quietly nbd-client -d "$NBD"
}

# dcd_attach ARGUMENT...: the device becomes $NBD. The supervisor logs to /run/syslog.
dcd_attach() {
    [[ -e /dev/log ]] || busybox syslogd -O /run/syslog
    NBD=$(dcdctl attach "$@" "transport=${transport:?}" 2>/run/dcd.log) || fail "dcdctl attach $*: $(</run/dcd.log)"
    [[ -b $NBD ]] || fail "dcdctl attach printed no device, or more: $NBD"
    [[ $NBD == /dev/$transport* ]] || fail "transport=$transport gave $NBD"
}

dcd_detach() {
    quietly dcdctl detach "$NBD"
    nbd_is_detached || fail "dcdctl detach left $NBD"
}

# status_of KEY [DISK]: the first value of that name. Under emulation jq takes a second to start.
status_of() {
    [[ $(dcdctl status --json "${2:-$NBD}") =~ \"$1\":\ \"?([^\",[:space:]]+) ]] ||
        fail "the status of ${2:-$NBD} has no $1" >&2
    echo "${BASH_REMATCH[1]}"
}

# expect_bypass KIB [DISK]: one write of that size, too short for a stream, goes past the cache.
expect_bypass() {
    local before
    before=$(status_of bypassed_bytes "${2:-}")
    dd if=/dev/zero "of=$NBD" "bs=$1K" seek=32M count=1 oflag=direct,seek_bytes status=none
    (($(status_of bypassed_bytes "${2:-}") - before == $1 * 1024)) ||
        fail "a write of $1 KiB went through the cache"
}

# Prints the pids of the supervisor and its standby.
supervisors() {
    pgrep -f '^dcdctl supervise '
}

# serve_remote FILE [NBDKIT_ARGUMENT...]: serves it as $REMOTE, from the process $remote_server.
serve_remote() {
    rm -f /run/remote.{sock,pid}
    nbdkit -f -U /run/remote.sock -P /run/remote.pid file "$@" 2>/run/remote.log &
    remote_server=$!
    wait_until test -s /run/remote.pid
}

stop_remote() {
    kill "$remote_server"
    wait "$remote_server"
}

# A disk that the caller has $pulled out may have had some.
check_no_io_errors() {
    local pulled=${pulled:-none}
    ! grep -m 10 -E 'I/O error|EXT4-fs error|XFS.*([Cc]orrupt|[Ss]hut)' <(dmesg | grep -v "dev ${pulled##*/},") ||
        fail "the kernel saw an error"
}

# Prints how many writes and discards the disks have had.
writes_to() {
    local disk counts
    for disk in "$@"; do
        read -ra counts <"/sys/block/$disk/stat"
        echo "${counts[6]} ${counts[13]}"
    done
}

# copy_tree_to FOLDER
copy_tree_to() {
    mkdir "$1"
    tar -C "$1" -b 1024 -xf /work/tree.tar
}

# make_file_system TYPE DEVICE
make_file_system() {
    case $1 in
    ext4) quietly mkfs.ext4 -F -b 4096 "$2" ;;
    xfs) quietly mkfs.xfs -f "$2" ;;
    esac
}

# check_file_system TYPE DEVICE: fails on any fault, and repairs none.
check_file_system() {
    case $1 in
    ext4) quietly e2fsck -fn "$2" ;;
    xfs) quietly xfs_repair -n "$2" ;;
    esac
}
