# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
lay_out_system

# add_disk NAME DATA CACHE
add_disk() {
    write_config "$1" "data=$2" "cache=$3" idle=off bypass=off
    quietly dcdctl format "config=/etc/dcd/$1.conf"
    echo "LABEL=$1 /srv/$1 ext4 x-systemd.requires=dcd-attach@$1.service 0 2" >>/etc/fstab
}

# make_volume GROUP DEVICE
make_volume() {
    quietly vgcreate "$1" "$2"
    quietly lvcreate --noudevsync --zero=n --size=100M --name=volume "$1"
    quietly vgmknodes "$1"
    quietly mkfs.ext4 -F -b 4096 -L "$1" "/dev/mapper/$1-volume"
    quietly vgchange --noudevsync --activate=n "$1"
    quietly vgmknodes
}

mkdir -p /etc/{lvm,mdadm,systemd/system/sysinit.target.wants} /run/lock
# As Debian's lvm2 package enables it.
ln -s /lib/systemd/system/blk-availability.service /etc/systemd/system/sysinit.target.wants
make_volume whole /dev/vda
make_volume parted /dev/vdc1
quietly mdadm --create /dev/md0 --run --level=1 --force --raid-devices=1 --data-offset=1M /dev/vde
quietly mkfs.ext4 -F -b 4096 -L array /dev/md0
mdadm --detail --scan >/etc/mdadm/mdadm.conf
quietly mdadm --stop /dev/md0

add_disk whole /dev/vda /dev/vdb
add_disk parted /dev/vdc /dev/vdd
add_disk array /dev/vde /dev/vdf
boot_and_run volumes_work.sh
