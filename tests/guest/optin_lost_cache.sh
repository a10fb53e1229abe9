#!/bin/bash
# The power is cut under a busy file system, and the guest boots again without its cache.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck mkfs.xfs xfs_repair sqlite3 sfdisk
guest_modules+=" xfs"
for type in ext4 xfs; do
    for lag in 1s 0; do
        rm -f "$work"/*.img
        guest_drives=()
        guest_disk data 400M
        guest_disk second 16M
        printf 'label: gpt\n,16M\n,\n' | sfdisk -q "$work/data.img"
        survivors=("${guest_drives[@]}")
        guest_disk cache 16M
        guest_run inside/lost_cache.sh "type=$type" "lag=$lag" step=cut_power
        guest_drives=("${survivors[@]}")
        guest_run inside/lost_cache.sh "type=$type" "lag=$lag" step=recover
    done
done
