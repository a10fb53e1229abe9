# shellcheck shell=bash source=tests/guest/inside/common.sh
# The manual's lines for real disks, which tests/ship/test_readme.sh has cut into blocks.
. /source/tests/guest/inside/common.sh

ln -s vda /dev/sdb
ln -s vdb /dev/nvme0n1p3
mkdir -p /etc/dcd /srv/archive /run/bin
printf '%s\n' data=/dev/sdb cache=/dev/nvme0n1p3 >/etc/dcd/archive.conf
cd /run

# The guest has nothing installed, and its modules are loaded already.
cat >bin/nbdkit <<END
#!/bin/bash
for word; do
    shift
    [[ \$word == dcd ]] && set -- "\$@" /build/nbdkit-dcd-plugin.so || set -- "\$@" "\$word"
done
exec $(command -v nbdkit) "\$@"
END
cat >bin/modprobe <<'END'
#!/bin/sh
test -d "/sys/module/$1"
END
chmod +x bin/*
PATH=/run/bin:$PATH

# Each block has a shell of its own, so the one that stops is told the device.
run() {
    quietly env "dev=$NBD" bash -e "/work/$1"
}

# kill_server PID_FILE
kill_server() {
    server=$(<"$1")
    kill -KILL "$server"
    wait_until test ! -e "/proc/$server"
}

# start BLOCK MOUNT_POINT: each start must find what the one before it wrote.
start() {
    echo 128 >/sys/block/nbd0/queue/max_sectors_kb
    echo mq-deadline >/sys/block/nbd0/queue/scheduler
    run "$1"
    [[ $(</sys/block/nbd0/queue/scheduler) == *"[none]"* ]] || fail "$1 leaves a scheduler"
    (($(</sys/block/nbd0/queue/max_sectors_kb) >= 256)) || fail "$1 lets no request reach bypass"
    ((starts++ == 0)) || [[ $(<"$2/starts") == $((starts - 1)) ]] || fail "$1 found an old disk"
    echo "$starts" >"$2/starts"
    cp -R /work/tree "$2"
    sync -f "$2"
}

# start_and_stop START_BLOCK STOP_BLOCK MOUNT_POINT PID_FILE
start_and_stop() {
    start "$1" "$3"
    run "$2"
    start "$1" "$3"
    kill_server "$4"
    quietly nbd-client -d "$NBD"
    umount "$3"
    wait_until nbd_is_detached
    start "$1" "$3"
    run "$2"
}

# A stall tells one connection from several only after minutes, so look at the words.
! grep -E 'nbd-client.* -(-?timeout|-?connections|t|C)\b' /work/{readme,by-hand}.* ||
    fail "a device that is attached like that dies in a long stall"

starts=0
run "${readme_format:?}"
run "$readme_format"
for _ in 1 2; do
    start "${readme_start:?}" /mnt
    run "${readme_stop:?}"
done
start_and_stop by-hand.1 by-hand.2 /srv/archive /run/archive.pid

run fixed-name.1
! bash -e /work/fixed-name.1 || fail "a second server started beside the first"
quietly nbdinfo --size 'nbd+unix:///?socket=/run/archive/nbd'
kill_server /run/archive.pid
run fixed-name.1
quietly nbdinfo --size 'nbd+unix:///?socket=/run/archive/nbd'
kill "$(</run/archive.pid)"
flock /run/archive/lock true
