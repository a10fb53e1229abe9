#!/bin/bash
# The device passes on flushes, FUA, zeroing, trims and errors. Where attach chooses flush=always,
# and that no server but such a one ever gets that device.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup blkdiscard fio
guest_disk data 64M
guest_disk cache 16M
guest_run inside/flush.sh
