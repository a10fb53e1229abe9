#!/bin/bash
# Under a load that verifies its data, the cache is pulled out and replaced, and the disk grows.
# SCENES chooses among those of inside/change.sh, and FILE_SYSTEMS between ext4 and xfs.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup "${CC:-cc}" mkfs.ext4 e2fsck resize2fs mkfs.xfs xfs_repair xfs_growfs sfdisk resizepart \
    blkdiscard blockdev
make_load
guest_modules+=" xfs"
[[ -z ${SCENES:-} ]] || guest_limit_seconds=3600
guest_disk data 600M
guest_disk cache 24M
guest_disk larger 32M
guest_disk smaller 16M
guest_disk mirror 32M
printf 'label: gpt\n,32M\n,\n' | sfdisk -q "$work/data.img"
echo "DCD_SEED=${DCD_SEED:=1}"
guest_run inside/change.sh "seed=$DCD_SEED" "scenes=${SCENES:-in_brief}" "file_systems=${FILE_SYSTEMS:-ext4}"
