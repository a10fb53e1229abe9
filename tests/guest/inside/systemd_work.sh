# shellcheck shell=bash source=tests/guest/inside/common.sh
# A service that runs once the boot has mounted everything. When it ends, systemd shuts down.
. /source/tests/guest/inside/common.sh
trap report_status EXIT

is_served() {
    [[ $(findmnt -no SOURCE "/srv/$1") == /dev/nbd* ]]
}

has_gone_down() {
    ! mountpoint -q "/srv/$1" && systemctl is-failed -q "dcd@$1.service" &&
        [[ $(systemctl list-jobs) != *$1* ]]
}

for name in whole parted; do
    is_served "$name" || fail "/srv/$name was not mounted through dcd at boot"
done
echo "both disks were mounted from fstab"

nsenter --mount --target "$(systemctl show -P MainPID dcd@whole.service)" mkdir /etc/dcd/failed ||
    fail "the server could leave no note about a dead cache"
[[ $(</sys/block/nbd0/queue/scheduler) == *"[none]"* ]] || fail "udev gave the device a scheduler"

copy_tree_to /srv/whole/before-kill
sync -f /srv/whole
systemctl kill --signal=KILL dcd@whole.service
wait_until has_gone_down whole
! systemctl is-failed -q dcd-attach@whole.service || fail "detaching the dead server failed"
systemctl start srv-whole.mount
is_served whole || fail "/srv/whole did not come back"
echo "the disk of a killed server was unmounted, and mounted again on request"

for name in whole parted; do
    copy_tree_to "/srv/$name/tree"
    dirty=$(dcdctl status --json "/run/dcd/$name/control" | jq .dirty_bytes)
    ((dirty > 0)) || fail "the shutdown would have nothing to drain for $name"
done
echo "the test has ended" >/dev/console
