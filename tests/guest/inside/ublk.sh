# shellcheck shell=bash source=tests/guest/inside/events.sh
. /source/tests/guest/inside/events.sh
# shellcheck source=tests/guest/inside/device.sh
. /source/tests/guest/inside/device.sh

quietly dcdctl format "$LOCAL" cache=/dev/vdb
NBD=$(dcdctl attach "$LOCAL" cache=/dev/vdb transport=auto)
[[ $NBD == /dev/ublkb0 && -b ${NBD}p1 ]] || fail "transport=auto gave $NBD, or no partition"
expect_bypass 1024
check_flush
check_zero_and_trim
dcd_detach
holds_noise /dev/vda || fail "detach left the data disk incomplete"

ride_out ext4 "$LOCAL" kill_server upgrade
