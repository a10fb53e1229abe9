#!/bin/bash
# Under real systemd, with what `make install` lays out: disks mount from fstab at boot, one comes
# back after its server is killed, and after a shutdown the data disks alone are clean and complete.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup /lib/systemd/systemd udevadm nbdinfo mkfs.ext4 e2fsck debugfs sfdisk jq
guest_modules+=" overlay"
make -s install "BUILD=$BUILD" "DESTDIR=$work/installed" >/dev/null
make_source_tree

# The first has a disk as its cache. The second has a partition table, and a cache file on a mount.
guest_disk whole 256M
guest_disk cache 64M
guest_disk parted 256M
guest_disk fast 128M
echo 1M, | sfdisk -q "$work/parted.img"

guest_run inside/systemd_boot.sh
! grep -E 'ordering cycle|dcd.*(timed out|Killing process)|I/O error' \
    <(sed -n '/the test has ended/,$p' "$work/console.log") <(grep cycle "$work/console.log") ||
    guest_failed "the boot or the shutdown was out of order"

check_ext4_holds "$work/whole.img" before-kill "$work/tree"
check_ext4_holds "$work/whole.img" tree "$work/tree"
dd "if=$work/parted.img" "of=$work/partition.img" bs=1M skip=1 conv=sparse status=none
check_ext4_holds "$work/partition.img" tree "$work/tree"

debugfs -R "dump /cache \"$work/cache-file.img\"" "$work/fast.img" 2>/dev/null
for cache in cache cache-file; do
    "$BUILD/dcdctl" info --json "cache=$work/$cache.img" | jq -e '.dirty_bytes == 0' >/dev/null ||
        fail "$cache.img was not drained"
done
echo "both data disks are clean and complete, and both caches are empty"
