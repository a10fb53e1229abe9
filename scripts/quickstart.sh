#!/bin/bash
# Builds dcd, serves two files as one cached disk, and proves that it works.
set -euo pipefail
cd "$(dirname "$0")/.."
export BUILD=${BUILD:-build}

usage() {
    cat <<'END'
Usage: scripts/quickstart.sh [--check]
Builds dcd, serves a 1 GiB scratch disk on a Unix socket, and proves it with a write and a
read-back. It then serves until Ctrl-C, and removes the disk. Root is needed only to install
missing packages.

  --check  stop after the proof
END
}

fail() {
    echo "quickstart: $*" >&2
    exit 1
}

is_serving() {
    kill -0 "$server" 2>/dev/null
}

# nbdkit stops only once its clients have left, so say so if it takes long.
stop_server() {
    local tenths=0 stopping=$server
    kill -TERM "$server" 2>/dev/null || true
    while is_serving; do
        if ((++tenths == 30)); then
            echo "Still stopping. If the disk is attached: sudo umount /mnt; sudo nbd-client -d /dev/nbd0"
        fi
        sleep 0.1 || true
    done
    server=
    wait "$stopping"
}

clean_up() {
    trap '' INT TERM HUP
    [[ -z $server ]] || stop_server || true
    rm -rf "$folder"
}

start_server() {
    truncate -s 1G "$folder/disk.img"
    # In a session of its own, Ctrl-C reaches it only as the orderly stop above.
    setsid nbdkit --foreground --exit-with-parent -U "$socket" "$BUILD/nbdkit-dcd-plugin.so" \
        data="$folder/disk.img" cache="$folder/cache.img" cache-size=128M create=true \
        control="$control" &
    server=$!
    for _ in {1..1200}; do
        nbdinfo --size "$uri" >/dev/null 2>&1 && return
        is_serving || fail "the server did not start; its message is above"
        sleep 0.1
    done
    fail "the server did not answer within two minutes"
}

prove() {
    head -c 1M /dev/urandom >"$folder/sample"
    nbdcopy --request-size=4096 --flush "$folder/sample" "$uri"
    nbdcopy "$uri" "$folder/read-back"
    cmp -n 1M "$folder/sample" "$folder/read-back" || fail "the disk gave back other data"
    rm "$folder/read-back"
    echo "OK: wrote 1 MiB in 4 KiB pieces, flushed it, and read the same back."
}

print_next_steps() {
    cat <<END

Serving a 1 GiB disk on $socket. To use it, in another terminal:

  sudo modprobe nbd
  sudo nbd-client -unix $(printf %q "$socket") /dev/nbd0
  echo none | sudo tee /sys/block/nbd0/queue/scheduler
  echo 1024 | sudo tee /sys/block/nbd0/queue/max_sectors_kb
  sudo mkfs.ext4 /dev/nbd0
  sudo mount /dev/nbd0 /mnt
  $(printf %q "$(realpath "$BUILD/dcdctl")") top $(printf %q "$control")

And before you stop it:

  sudo umount /mnt
  sudo nbd-client -d /dev/nbd0

Ctrl-C stops the server and removes the disk.
END
}

case ${*:-serve} in
serve | --check) ;;
-h | --help) usage && exit ;;
*) usage >&2 && exit 2 ;;
esac

scripts/install-deps.sh build
echo "Building..."
make --silent -j"$(nproc)"

# /tmp is often in memory, which is no place for a cache.
folder=$(mktemp -d "${TMPDIR:-/var/tmp}/dcd.XXXXXX")
socket=$folder/dcd.sock control=$folder/dcd.ctl server=
uri="nbd+unix:///?socket=$(printf %s "$socket" | od -An -v -tx1 | tr -d '\n' | tr ' ' %)"
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

start_server
prove
if [[ ${1:-} == --check ]]; then
    print_next_steps | sed -n '/sudo modprobe/,/sudo mount/p' |
        cat <(echo "Without --check it goes on serving, and these lines mount the disk:") -
    stop_server || fail "the server ended with status $?"
    cmp -n 1M "$folder/sample" "$folder/disk.img" || fail "the data disk lacks what was written"
    echo "OK: after the stop, the data disk alone holds it."
    exit
fi

trap 'echo; echo Stopping...; stop_server; exit' INT TERM HUP
print_next_steps
wait "$server"
