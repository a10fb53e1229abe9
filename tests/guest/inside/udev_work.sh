# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
trap report_status EXIT

# A device's file system has the end of its name as a label: a1 for /dev/vda1.
expect_shown() {
    local label
    for label in "$@"; do
        [[ -z $(udev_property "/dev/vd$label" DCD_DATA_OF) ]] || fail "vd$label is hidden"
        expect_link "by-label/$label" "/dev/vd$label"
        expect_link "by-uuid/$(blkid -po value -s UUID "/dev/vd$label")" "/dev/vd$label"
    done
}

# expect_gone LABEL NAME
expect_gone() {
    expect_hidden "/dev/vd$1" "$2"
    expect_link "by-label/$1" nothing
    expect_link "by-uuid/$(blkid -po value -s UUID "/dev/vd$1")" nothing
}

udevadm settle --timeout=300

expect_hidden /dev/vda whole
for link in test-vda 'odd\x20vda' $(printf 'long-%0200d ' {1..8}); do
    expect_link "by-id/$link" /dev/vda
done
for label in a1 a2 a3; do
    expect_gone "$label" whole
    expect_link "by-partlabel/$label" nothing
done
echo "a whole disk is hidden with its partitions, and keeps the names of its hardware"

expect_gone b2 number
expect_gone b3 entry
expect_gone c2 offset
expect_gone g btrfs
expect_shown b1 c1 c3
for label in b2 b3 c2; do
    expect_link "by-partlabel/$label" "/dev/vd$label"
done
[[ -z $(udev_property /dev/vdb DCD_DATA_OF)$(udev_property /dev/vdc DCD_DATA_OF) ]] ||
    fail "a disk is hidden for the sake of one partition"
echo "of a disk that is served in part, only that part is hidden"

expect_gone e1 slip
expect_shown e2 e3 d1 d2 d3
echo "a slip in another option lays nothing bare; a doubtful region and a disk in use are left alone"

quietly dcdctl format config=/etc/dcd/label.conf
expect_hidden /dev/vdf label
systemctl start dcd-attach@label
expect_link by-label/f /dev/vdf
expect_link "by-uuid/$(blkid -po value -s UUID /dev/vdf)" /dev/dcd/label
systemctl reload dcd@label
check_file_system ext4 /dev/dcd/label
systemctl stop dcd@label
echo "a link that a config file names stays with the data disk"

# With no link to follow, libblkid reads every disk, unless it is told not to.
[[ $(findfs LABEL=a1) == /dev/vda1 ]] || fail "libblkid no longer scans, so the docs are out of date"
echo EVALUATE=udev >/etc/blkid.conf
mkdir /srv/trial
! mount LABEL=a1 /srv/trial 2>/dev/null || fail "mount found the bare disk"
rm /etc/blkid.conf

mv /usr/local/bin/dcdctl /usr/local/bin/dcdctl.away
udevadm trigger --settle /dev/vda /dev/vda1 /dev/vdb1
mv /usr/local/bin/dcdctl.away /usr/local/bin/dcdctl
expect_gone a1 whole
expect_shown b1
expect_link by-id/test-vda /dev/vda
echo "a helper that fails changes nothing"

rm /etc/dcd/whole.conf
udevadm trigger --settle --parent-match=/sys/block/vda
expect_shown a1 a2 a3
expect_link by-partlabel/a1 /dev/vda1
echo "without its config file, the bare disk is back"

quietly dcdctl format data=/dev/vda cache=/dev/vdh
device=$(dcdctl attach data=/dev/vda cache=/dev/vdh "transport=${transport:?}")
wait_until test /dev/disk/by-label/a1 -ef "${device}p1"
udevadm settle
expect_hidden /dev/vda1 "$(basename "$(dirname "$(grep -l "^${device#/dev/} " /run/dcd/*/device)")")"
expect_link by-partlabel/a1 "${device}p1"
for tag in LABEL=a1 PARTLABEL=a1 "UUID=$(blkid -po value -s UUID /dev/vda1)"; do
    [[ $(findfs "$tag") == "${device}p1" ]] || fail "findfs $tag gives $(findfs "$tag")"
done
[[ $(blkid -U "${tag#UUID=}") == "${device}p1" ]] || fail "blkid -U finds another device"
mount "$tag" /srv/trial
expect_mounted /srv/trial "${device}p1"
umount /srv/trial
quietly mkfs.ext4 -F -L a2 "${device}p2"
wait_until test "/dev/disk/by-uuid/$(blkid -po value -s UUID "${device}p2")" -ef "${device}p2"
udevadm settle
dcdctl detach "$device"
udevadm settle
expect_shown a1 a2 a3
echo "a disk with no config file is hidden for as long as it is attached"

quietly make -C /source uninstall BUILD=/build
udevadm settle
expect_shown b2 b3 c2 e1 f g
echo "make uninstall brings every bare disk back"
