# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
lay_out_system

# add_disk NAME DATA CACHE
add_disk() {
    quietly mkfs.ext4 -F -b 4096 -L "$1" "$2"
    printf '%s\n' "data=$2" "cache=$3" idle=off bypass=off >"/etc/dcd/$1.conf"
    quietly /usr/bin/dcdctl format "config=/etc/dcd/$1.conf"
    echo "/dev/dcd/$1 /srv/$1 ext4 x-systemd.requires=dcd-attach@$1.service 0 2" >>/etc/fstab
}

# What the package depends on is there, but this empty database does not know it.
mkdir -p /var/lib/dpkg /var/log
quietly dpkg --force-depends --install /work/old.deb
add_disk stopped /dev/vda /dev/vdb
add_disk kept /dev/vdc /dev/vdd
boot_and_run upgrade_work.sh
