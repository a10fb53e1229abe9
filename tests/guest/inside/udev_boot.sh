# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
lay_out_system

# configure NAME LINE...
configure() {
    write_config "$@" cache=/dev/vdh
}

for device in /dev/vd[a-e][1-3] /dev/vdf; do
    quietly mkfs.ext4 -F -L "${device#/dev/vd}" "$device"
done
quietly mkfs.btrfs -L g /dev/vdg

# The guest's disks have no serial numbers. These stand in for them, and are more than udev takes at once.
mkdir -p /etc/udev/rules.d
cat >/etc/udev/rules.d/61-names.rules <<'END'
KERNEL=="vd?", SYMLINK+="disk/by-id/test-%k disk/by-id/odd\x20%k"
END
for number in {1..8}; do
    printf 'KERNEL=="vda", SYMLINK+="disk/by-id/long-%0200d"\n' "$number"
done >>/etc/udev/rules.d/61-names.rules

configure whole data=/dev/disk/by-id/test-vda
configure number data=/dev/vdb data-partition=2
configure entry "data=/dev/disk/by-partuuid/$(blkid -po value -s PART_ENTRY_UUID /dev/vdb3)"
configure offset data=/dev/vdc data-offset=17M data-size=16M
configure system data=/dev/vdd
configure slip data=/dev/vde1 idel=off
configure unsure data=/dev/vde data-partiton=2
configure label data=/dev/disk/by-label/f
ln -s /dev/disk/by-id/test-vdg /etc/dcd/btrfs.disk
configure btrfs data=btrfs.disk
configure remote data=nbd+unix:///?socket=/run/none
head -c 4096 /dev/vdg >/etc/dcd/binary.conf
mkdir /etc/dcd/folder.conf

# As the root file system is, this is mounted before udev starts.
mount /dev/vdd1 /mnt
boot_and_run udev_work.sh
