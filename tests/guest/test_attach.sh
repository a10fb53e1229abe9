#!/bin/bash
# What dcdctl attach makes, what it and the other commands refuse, and how a device fails.
# ROUNDS repeats it all in one boot.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck sfdisk setpriv blockdev rmmod
guest_limit_seconds=$((guest_limit_seconds * ${ROUNDS:=1}))
guest_disk small-sectors 64M
guest_disk cache 16M
guest_disk large-sectors 64M 4096
guest_disk second-cache 16M
printf 'label: gpt\n,16M\n,\n' | sfdisk -q "$work/small-sectors.img"
guest_run inside/attach.sh "rounds=$ROUNDS"
