# shellcheck shell=bash source=tests/guest/inside/common.sh
# The README's lines for real disks, and then the way to stop that it describes.
. /source/tests/guest/inside/common.sh

ln -s vda /dev/sdb
ln -s vdb /dev/nvme0n1p3
cd /run

# The guest has nothing installed, and its modules are loaded already.
nbdkit() {
    local word words=()
    for word in "$@"; do
        [[ $word != dcd ]] || word=/build/nbdkit-dcd-plugin.so
        words+=("$word")
    done
    command nbdkit -P /run/dcd.pid "${words[@]}"
}

modprobe() {
    [[ -d /sys/module/$1 ]]
}

# shellcheck source=/dev/null
. /work/for_guest

cp -R /work/tree /mnt
umount /mnt
quietly nbd-client -d "$NBD"
server=$(</run/dcd.pid)
kill "$server"
wait_until test ! -e "/proc/$server"
