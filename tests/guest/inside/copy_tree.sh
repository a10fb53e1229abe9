# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

disks=(data=/dev/vda cache=/dev/vdb)
quietly dcdctl format "${disks[@]}"
dcd_start "${disks[@]}"
make_file_system ext4 "$NBD"
mount "$NBD" /mnt
cp -R /work/tree /mnt
umount /mnt

# Unmounting emptied the page cache, so this reads through dcd.
mount -o ro "$NBD" /mnt
diff -r --no-dereference /work/tree /mnt/tree
umount /mnt
dcd_stop
