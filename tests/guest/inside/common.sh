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

NBD_DEVICE=/source/conf/nbd-device
SOCKET=/run/dcd/test/nbd
NBD=/dev/nbd0

fail() {
    echo "FAILED: $*"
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
    mkdir -p "${SOCKET%/*}"
    rm -f "$SOCKET" /run/dcd.pid
    nbdkit -f -U "$SOCKET" -P /run/dcd.pid /build/nbdkit-dcd-plugin.so "$@" 2>/run/dcd.log &
    server=$!
    wait_until server_listens
}

# dcd_start OPTION...: serves $NBD, attached as dcd-attach@.service does it.
dcd_start() {
    dcd_serve "$@"
    quietly "$NBD_DEVICE" attach test
    ! nbd_is_detached || fail "the disk was not attached as $NBD"
}

nbd_is_detached() {
    [[ ! -e /sys/block/${NBD##*/}/pid ]]
}

dcd_stop() {
    quietly "$NBD_DEVICE" detach test
    wait_until nbd_is_detached
    kill "$server"
    wait "$server" || fail "dcd stopped with status $?: $(</run/dcd.log)"
}

dcd_kill() {
    kill -KILL "$server"
    wait "$server" 2>/dev/null || true
    # The kernel holds the requests that were in flight until it is told to disconnect.
    quietly "$NBD_DEVICE" detach test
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
