#!/bin/bash
# A file system made and filled through nbd-client is whole on the data disk after a normal stop.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck debugfs
guest_disk data 256M
guest_disk cache 16M
make_source_tree
guest_run inside/copy_tree.sh
check_ext4_holds "$work/data.img" tree "$work/tree"
echo "the data disk alone passes e2fsck and holds all $(find "$work/tree" -type f | wc -l) files"
