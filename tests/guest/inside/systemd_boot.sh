# shellcheck shell=bash source=tests/guest/inside/common.sh
# Does what an administrator would, and then becomes systemd.
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
lay_out_system

uuid_of() {
    blkid -po value -s UUID "$1"
}

# With idle=off, only the drain at shutdown can complete the data disks.
write_config whole data=/dev/vda cache=/dev/vdb mirror=/dev/vdg idle=off bypass=off
write_config parted data=/dev/vdc cache=/srv/fast/cache cache-size=64M idle=off
write_config spare data=/dev/vde cache=/dev/vdf

for device in /dev/vda /dev/vdc1 /dev/vdc2 /dev/vdd; do
    make_file_system ext4 "$device"
done
# The third line knows nothing of dcd, so nothing orders it against the units.
cat >/etc/fstab <<END
UUID=$(uuid_of /dev/vda)   /srv/whole   ext4  x-systemd.requires=dcd-attach@whole.service   0 2
/dev/dcd/parted-part1      /srv/parted  ext4  x-systemd.requires=dcd-attach@parted.service  0 2
UUID=$(uuid_of /dev/vdc2)  /srv/plain   ext4  defaults                                      0 2
/dev/vdd                   /srv/fast    ext4  defaults                                      0 2
END

mkdir -p /srv/fast
mount /srv/fast
for name in whole parted spare; do
    quietly dcdctl format "config=/etc/dcd/$name.conf"
done
umount /srv/fast

# It keeps that mount for a while after the shutdown has reached the disk.
cat >/etc/systemd/system/slow.service <<'END'
[Unit]
DefaultDependencies=no
RequiresMountsFor=/srv/plain
Before=umount.target
Conflicts=umount.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=/bin/sh -c 'while systemctl is-active -q dcd-attach@parted; do sleep 1; done; sleep 10'
END
ln -s ../slow.service /etc/systemd/system/multi-user.target.wants

boot_and_run systemd_work.sh
