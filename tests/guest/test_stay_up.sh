#!/bin/bash
# Mounted file systems under a load that verifies its data see nothing of kills and restarts.
# With KILLS, it tries every kind of event, and kills that many servers in all.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup "${CC:-cc}" mkfs.ext4 e2fsck mkfs.xfs xfs_repair
make_load
guest_modules+=" xfs"
guest_limit_seconds=$((${KILLS:-0} ? 7200 : guest_limit_seconds))
guest_disk data 320M
guest_disk cache 16M
echo "DCD_SEED=${DCD_SEED:=1}"
guest_run inside/stay_up.sh "seed=$DCD_SEED" "kills=${KILLS:-0}"
