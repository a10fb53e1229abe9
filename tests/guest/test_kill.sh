#!/bin/bash
# With no supervisor a kill is a power cut. ext4 and XFS under load survive it, with either flush.
# PAIRS lists what to try, as FILE_SYSTEM:FLUSH.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck mkfs.xfs xfs_repair sqlite3
guest_modules+=" xfs"
guest_disk data 320M
guest_disk cache 16M
guest_run inside/kill.sh "pairs=${PAIRS:-ext4:ordered xfs:durable}"
