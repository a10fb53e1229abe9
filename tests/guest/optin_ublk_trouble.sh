#!/bin/bash
# What only ublk can get wrong: a full queue, deaths between the steps of making and recovering a
# device, a removal that the server holds back, and a change of transport.
export TRANSPORT=ublk
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.btrfs btrfs
guest_modules+=" btrfs"
guest_cpus=2
guest_limit_seconds=1800
guest_disk data 256M
guest_disk cache 16M
guest_run inside/ublk_trouble.sh
