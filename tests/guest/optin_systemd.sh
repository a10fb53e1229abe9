#!/bin/bash
# Under real systemd, with what `make install` lays out: disks mount by UUID at boot, stay mounted
# through reloads, kills and replaces, and after a shutdown the data disks alone are clean and complete.
# shellcheck source=tests/guest/systemd.sh
. tests/guest/systemd.sh

systemd_setup nsenter
stage_installation
make_source_tree

# The first has disks as its cache and mirror. The second has a partition table, and a cache file
# on a mount.
guest_disk whole 256M
guest_disk cache 64M
guest_disk parted 256M
guest_disk fast 128M
printf '1M,128M\n,\n' | sfdisk -q "$work/parted.img"
guest_disk spare 32M
guest_disk spare-cache 32M
guest_disk mirror 64M
guest_disk other-cache 32M

guest_run inside/systemd_boot.sh
check_boot_and_shutdown
grep -q 'waiting until /dev/[a-z]*. is no longer in use' "$work/console.log" ||
    guest_failed "the shutdown never had to wait for a mount"

check_ext4_holds "$work/whole.img" before-kill "$work/tree"
check_ext4_holds "$work/whole.img" tree "$work/tree"
for start in 1 129; do
    dd "if=$work/parted.img" "of=$work/partition.img" bs=1M "skip=$start" conv=sparse status=none
    check_ext4_holds "$work/partition.img" tree "$work/tree"
done

debugfs -R "dump /cache \"$work/cache-file.img\"" "$work/fast.img" 2>/dev/null
check_drained cache mirror cache-file
echo "both data disks are clean and complete, and both caches are empty"
