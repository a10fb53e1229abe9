#!/bin/bash
# A server that is stuck in the kernel cannot be replaced. Its device fails after ten minutes, or
# is removed by force, and can then be unmounted.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck fsfreeze
guest_skips_idle_time=true
guest_disk below 128M
guest_run inside/stuck.sh
