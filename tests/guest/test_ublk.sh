#!/bin/bash
# A disk over ublk, in brief. The opt-in tests that are named ublk do the rest.
export TRANSPORT=ublk
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup "${CC:-cc}" mkfs.ext4 e2fsck sfdisk blkdiscard
make_load
guest_disk data 64M
guest_disk cache 16M
printf 'label: gpt\n,16M\n' | sfdisk -q "$work/data.img"
echo "DCD_SEED=${DCD_SEED:=1}"
guest_run inside/ublk.sh "seed=$DCD_SEED"
