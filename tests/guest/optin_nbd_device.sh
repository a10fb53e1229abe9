#!/bin/bash
# For a server with no supervisor, conf/nbd-device gives the device the data disk's sector size,
# whatever the age of nbdinfo, and lets requests be large enough to bypass the cache.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

# shellcheck disable=SC2119 # it needs no programs beyond the usual ones
guest_setup
guest_disk small-sectors 64M
guest_disk cache 16M
guest_disk large-sectors 64M 4096
guest_run inside/nbd_device.sh
