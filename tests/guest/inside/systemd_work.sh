# shellcheck shell=bash source=tests/guest/inside/common.sh
# A service that runs once the boot has mounted everything. When it ends, systemd shuts down.
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
trap report_status EXIT

main_pid() {
    systemctl show -P MainPID dcd@whole.service
}

server_pid() {
    dcdctl status --json /run/dcd/whole/control 2>/dev/null | jq -e .pid
}

# is_new FUNCTION PID
is_new() {
    local pid
    pid=$("$1") && ((pid != 0 && pid != $2))
}

reload() {
    local before
    before=$(server_pid)
    systemctl reload dcd@whole
    is_new server_pid "$before" || fail "the reload left the old server"
}

# kill_one FUNCTION
kill_one() {
    local victim
    victim=$("$1")
    kill -KILL "$victim"
    wait_until is_new "$1" "$victim"
}

# outlives COMMAND...: what was written just before it, with no flush, and all through it, reads back.
outlives() {
    local started writer
    started=$(systemctl show -P InvocationID dcd@whole.service srv-whole.mount)
    head -c 1M /dev/urandom >/run/sample
    rm -f /run/enough
    until [[ -e /run/enough ]]; do
        dd if=/run/sample of=/srv/whole/during bs=16k oflag=direct conv=notrunc status=none
        cmp /run/sample <(dd if=/srv/whole/during bs=1M iflag=direct status=none)
    done &
    writer=$!
    dd if=/run/sample of=/srv/whole/before bs=16k oflag=direct status=none
    "$@"
    cmp /run/sample <(dd if=/srv/whole/before bs=1M iflag=direct status=none)
    touch /run/enough
    wait "$writer"
    sync -f /srv/whole
    systemctl is-active -q dcd@whole.service
    [[ $(systemctl show -P InvocationID dcd@whole.service srv-whole.mount) == "$started" ]] ||
        fail "$* restarted a unit"
    ! dmesg | grep -E 'I/O error|EXT4-fs error' || fail "$* reached the file system"
}

has_gone_down() {
    ! mountpoint -q "/srv/$1" && systemctl is-failed -q "dcd@$1.service" &&
        [[ $(systemctl list-jobs) != *$1* ]]
}

# A unit whose condition fails starts as successfully as one that ran.
scrub_has_reported() {
    [[ $(journalctl -o cat -t dcd-scrub-whole) == *"No damage found"* ]]
}

spare_answers() {
    if [[ ${transport:?} == nbd ]]; then
        quietly nbdinfo --size 'nbd+unix:///?socket=/run/dcd/spare/nbd'
    else
        quietly dcdctl status spare
    fi
}

expect_mounted /srv/whole /dev/dcd/whole
expect_mounted /srv/parted /dev/dcd/parted-part1
expect_mounted /srv/plain /dev/dcd/parted-part2
expect_hidden /dev/vda whole
expect_hidden /dev/vdc2 parted
echo "fstab's lines, by UUID and by name, all got dcd's devices"

nsenter --mount --target "$(server_pid)" mkdir /etc/dcd/failed ||
    fail "the server could leave no note about a dead cache"
[[ $(<"/sys/block/$(basename "$(realpath /dev/dcd/whole)")/queue/scheduler") == *"[none]"* ]] ||
    fail "udev gave the device a scheduler"

outlives reload
outlives kill_one server_pid
outlives kill_one main_pid
outlives kill_one main_pid
outlives kill_one server_pid
outlives reload
echo "the mount outlived reloads, killed servers and killed supervisors"

[[ $(systemctl show -P After dcd@whole.service) == *dev-vdg.device* ]] ||
    fail "the unit does not wait for the mirror"
! systemctl is-enabled -q dcd-scrub@whole.timer || fail "the scrub's timer is on"
outlives systemctl start dcd-scrub@whole.service
wait_until scrub_has_reported
outlives quietly dcdctl replace whole cache=/dev/vdh
outlives reload
outlives kill_one main_pid
outlives kill_one server_pid
[[ $(readlink "/proc/$(server_pid)/fd"/* || true) == */dev/vdh* ]] || fail "the replace did not last"
outlives quietly dcdctl replace whole cache=/dev/vdb
echo "under the mount, the log was scrubbed, and the cache replaced and put back"

systemctl stop dcd@whole
[[ $(systemctl show -P Result dcd@whole.service) == success ]] || fail "the stop counts as failed"
[[ ! -e /run/dcd/whole ]] || fail "the stop left $(ls /run/dcd/whole)"
systemctl start /srv/whole

copy_tree_to /srv/whole/before-kill
sync -f /srv/whole
# Stopped first, no process can replace another between the kills.
systemctl kill --signal=STOP dcd@whole.service
systemctl kill --signal=KILL dcd@whole.service
wait_until has_gone_down whole
! systemctl is-failed -q dcd-attach@whole.service || fail "detaching the dead server failed"
systemctl start srv-whole.mount
expect_mounted /srv/whole /dev/dcd/whole
echo "with every process killed, the disk was unmounted, and mounted again on request"

systemctl start dcd@spare
spare_answers
[[ $(stat -c %a /run/dcd/spare) == 700 ]] || fail "others may reach the socket"
[[ ! -e /run/dcd/spare/device ]] || fail "dcd@ alone made a device"
systemctl start dcd-attach@spare
[[ -b /dev/dcd/spare ]] || fail "there is no /dev/dcd/spare"
systemctl stop dcd-attach@spare
spare_answers
wait_until test ! -e /dev/dcd/spare
systemctl stop dcd@spare
echo "dcd@ alone serves its socket, before a device and after one"

device=$(dcdctl attach spare)
! systemctl start dcd@spare 2>/dev/null || fail "the unit started a disk that was running"
spare_answers
quietly dd "if=$device" of=/dev/null count=1 iflag=direct
udevadm settle
quietly dcdctl detach spare
echo "the unit leaves a disk alone that was attached by hand"

for name in whole parted plain; do
    copy_tree_to "/srv/$name/tree"
done
expect_dirty whole
expect_dirty parted
echo "the test has ended" >/dev/console
