# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

disks=(data=/dev/vda cache=/dev/vdb)
quietly dcdctl format "${disks[@]}"
dcd_start "${disks[@]}"
make_file_system ext4 "$NBD"
mount "$NBD" /mnt
copy_tree_to /mnt/tree
umount /mnt

# Unmounting emptied the page cache, so this reads through dcd.
mount -o ro "$NBD" /mnt
tar -C /mnt/tree -b 1024 --compare -f /work/tree.tar
umount /mnt
dcd_stop
