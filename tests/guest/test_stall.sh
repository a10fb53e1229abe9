#!/bin/bash
# A mounted file system under load rides out ten minutes in which its server does nothing.
# STALL_SECONDS sets another length. With BY_HAND=true, nbd-client makes the device.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck
guest_skips_idle_time=true
guest_run inside/stall.sh "stall_seconds=${STALL_SECONDS:-600}" "by_hand=${BY_HAND:-false}"
