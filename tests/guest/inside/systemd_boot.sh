# shellcheck shell=bash source=tests/guest/inside/common.sh
# Does what an administrator would, and then becomes systemd.
. /source/tests/guest/inside/common.sh

cp -R /work/installed /installed
mount -t overlay -o lowerdir=/installed/usr:/usr usr /usr
mkdir -p /etc/{dcd,modprobe.d,systemd/system/multi-user.target.wants} /srv/fast

# With idle=off, only the drain at shutdown can complete the data disks.
printf '%s\n' data=/dev/vda cache=/dev/vdb idle=off bypass=off >/etc/dcd/whole.conf
printf '%s\n' data=/dev/vdc cache=/srv/fast/cache cache-size=64M idle=off >/etc/dcd/parted.conf
cat >/etc/fstab <<END
/dev/dcd/whole         /srv/whole   ext4  x-systemd.requires=dcd-attach@whole.service   0 2
/dev/dcd/parted-part1  /srv/parted  ext4  x-systemd.requires=dcd-attach@parted.service  0 2
/dev/vdd               /srv/fast    ext4  defaults                                      0 2
END

for device in /dev/vda /dev/vdc1 /dev/vdd; do
    make_file_system ext4 "$device"
done
mount /srv/fast
quietly dcdctl format config=/etc/dcd/whole.conf
quietly dcdctl format config=/etc/dcd/parted.conf
umount /srv/fast

cat >/etc/systemd/system/test.service <<END
[Unit]
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /source/tests/guest/inside/systemd_work.sh
END
ln -s ../test.service /etc/systemd/system/multi-user.target.wants
# A failed mount would otherwise wait for a person.
mkdir /etc/systemd/system/emergency.service.d
printf '[Service]\nExecStart=\nExecStart=systemctl poweroff\n' \
    >/etc/systemd/system/emergency.service.d/stop.conf
printf '[Journal]\nForwardToConsole=yes\n' >/etc/systemd/journald.conf
# The module is loaded already, and there is no tree of modules for modprobe to search.
echo 'install nbd /bin/true' >/etc/modprobe.d/nbd.conf
systemd-id128 new >/etc/machine-id
for unit in getty.target ldconfig.service systemd-{hwdb-update,journal-catalog-update,logind}.service; do
    ln -s /dev/null "/etc/systemd/system/$unit"
done

exec /lib/systemd/systemd --unit=multi-user.target --show-status=no
