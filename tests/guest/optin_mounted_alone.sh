#!/bin/bash
# A data disk that the kernel mounted alone while the cache was dirty is refused, untouched.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 mkfs.xfs sfdisk
guest_modules+=" xfs"
for name in ext4 xfs gpt mbr; do
    guest_disk "$name" 320M
    guest_disk "$name-cache" 64M
done
printf 'label: gpt\n,100M\n,\n' | sfdisk -q "$work/gpt.img"
printf 'label: dos\n63,\n' | sfdisk -q "$work/mbr.img"
guest_run inside/mounted_alone.sh
