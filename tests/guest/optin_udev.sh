#!/bin/bash
# From the first event of a boot, udev hides what lies in a configured data disk, and nothing else.
# shellcheck source=tests/guest/systemd.sh
. tests/guest/systemd.sh

systemd_setup mkfs.btrfs findfs make
guest_modules+=" btrfs"
stage_installation

# parted_disk NAME LETTER: its three partitions have the names LETTER1 to LETTER3.
parted_disk() {
    guest_disk "$1" 64M
    printf 'label: gpt\nstart=1M,size=16M,name=%s1\nsize=16M,name=%s2\nsize=16M,name=%s3\n' \
        "$2" "$2" "$2" | sfdisk -q "$work/$1.img"
}

parted_disk whole a
parted_disk parts b
parted_disk offset c
parted_disk system d
parted_disk slips e
guest_disk label 16M
guest_disk btrfs 128M
guest_disk cache 32M

guest_run inside/udev_boot.sh
