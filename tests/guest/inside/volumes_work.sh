# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
trap report_status EXIT

# expect_rests_on FOLDER DEVICE
expect_rests_on() {
    local volume below
    volume=$(realpath "$(findmnt -no SOURCE "$1")")
    below=/dev/$(ls "/sys/block/${volume##*/}/slaves")
    [[ $below -ef $2 ]] || fail "$1 rests on $below, not on $2"
}

# expect_pvs [DEVICE...]
expect_pvs() {
    local found
    found=$(pvs --noheadings --options=pv_name 2>&1 | sed 's/^ *//; s/ *$//' | sort)
    [[ $found == "$(for device in "$@"; do realpath "$device"; done | sort)" ]] ||
        fail "pvs says: $found"
}

expect_rests_on /srv/whole /dev/dcd/whole
expect_rests_on /srv/parted /dev/dcd/parted-part1
expect_rests_on /srv/array /dev/dcd/array
echo "the boot assembled two volume groups and an array on dcd's devices"

umount /srv/array
quietly mdadm --stop /dev/md0
quietly mdadm --assemble --scan
udevadm settle
systemctl start /srv/array
expect_rests_on /srv/array /dev/dcd/array
echo "mdadm's own scan passes over a data disk that is being served"

umount /srv/whole
quietly vgchange --activate=n whole
refusal=$(vgchange --activate=y whole 2>&1) && fail "LVM chose between duplicates: $refusal"
[[ $refusal == *duplicate* ]] || fail "LVM says: $refusal"
echo "LVM's own scan sees each volume twice, and activates neither"

echo 'devices { external_device_info_source = "udev" }' >/etc/lvm/lvm.conf
expect_pvs /dev/dcd/whole /dev/dcd/parted-part1
systemctl stop dcd@whole
udevadm settle
expect_pvs /dev/dcd/parted-part1
systemctl start /srv/whole
expect_rests_on /srv/whole /dev/dcd/whole
umount /srv/whole
quietly vgchange --activate=n whole
quietly vgchange --activate=y whole
systemctl start /srv/whole
expect_rests_on /srv/whole /dev/dcd/whole
echo "told to ask udev, it sees dcd's devices alone, and nothing of a disk that is stopped"

for name in whole parted array; do
    copy_tree_to "/srv/$name/tree"
    expect_dirty "$name"
done
echo "the test has ended" >/dev/console
