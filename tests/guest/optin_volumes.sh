#!/bin/bash
# At boot, LVM and mdadm assemble on dcd's devices and never on the bare disks, and at shutdown they
# let go of them before the drain.
# shellcheck source=tests/guest/systemd.sh
. tests/guest/systemd.sh
# shellcheck source=tests/guest/packages.sh
. tests/guest/packages.sh

systemd_setup dpkg-deb
guest_modules+=" dm-cache raid1"
stage_installation
make_source_tree

# Installing these would change how the host boots, so only the guest gets them.
mapfile -t missing < <(apt-get install --simulate --no-install-recommends lvm2 mdadm |
    sed -n 's/^Inst \([^ ]*\) (.*/\1/p')
if ((${#missing[@]})); then
    unpack_packages "$work/tools" "${missing[@]}" || skip "LVM and mdadm cannot be fetched"
    for folder in "$work"/tools/{usr/,}{lib,sbin}; do
        [[ ! -d $folder ]] || cp -a "$folder" "$work/installed/usr"
    done
fi
for tool in lvm mdadm; do
    [[ -x $work/installed/usr/sbin/$tool ]] || command -v "$tool" >/dev/null ||
        skip "apt offers no $tool; run apt-get update"
done

for name in whole parted array; do
    guest_disk "$name" 128M
    guest_disk "$name-cache" 64M
done
echo 1M, | sfdisk -q "$work/parted.img"

guest_run inside/volumes_boot.sh
check_boot_and_shutdown
check_drained {whole,parted,array}-cache

# Each volume begins 1 MiB into what holds it.
for volume in whole:1 parted:2 array:1; do
    dd "if=$work/${volume%:*}.img" "of=$work/volume.img" bs=1M "skip=${volume#*:}" status=none
    check_ext4_holds "$work/volume.img" tree "$work/tree"
done
echo "the three volumes are clean and complete on the data disks alone"
