# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/inside/systemd.sh
. /source/tests/guest/inside/systemd.sh
trap report_status EXIT

# undisturbed NAME COMMAND...: the disk's units and its main process are the same afterwards.
undisturbed() {
    local show=(systemctl show -P ActiveState -P InvocationID -P MainPID "dcd@$1" "dcd-attach@$1" "/srv/$1")
    local before
    before=$("${show[@]}")
    "${@:2}"
    udevadm settle
    [[ $("${show[@]}") == "$before" ]] || fail "${*:2} disturbed $1"
    expect_mounted "/srv/$1" "/dev/dcd/$1"
}

install_new() {
    quietly dpkg --force-depends --install /work/new.deb
}

refuse_reload() {
    ! systemctl reload dcd@kept 2>/dev/null || fail "a server with no supervisor was reloaded"
}

server_pid() {
    dcdctl status --json /run/dcd/stopped/control | jq -e .pid
}

for name in stopped kept; do
    copy_tree_to "/srv/$name/before"
    [[ ! -e /run/dcd/$name/options ]] || fail "$name was not started by the release"
done

undisturbed kept undisturbed stopped install_new
[[ $(systemctl show -P CanReload dcd@kept) == yes ]] || fail "systemd still has the old units"
expect_hidden /dev/vda stopped
expect_hidden /dev/vdc kept
expect_link by-label/kept /dev/dcd/kept
undisturbed kept refuse_reload
echo "both disks ran through the upgrade, and their data disks are now hidden"

sync -f /srv/stopped
expect_dirty stopped
systemctl stop dcd@stopped
[[ $(systemctl show -P Result dcd@stopped dcd-attach@stopped | sort -u | xargs) == success ]] ||
    fail "the stop counts as failed"
[[ ! -e /run/dcd/stopped ]] || fail "the stop left $(ls /run/dcd/stopped)"
dcdctl info --json cache=/dev/vdb | jq -e '.dirty_bytes == 0' >/dev/null || fail "the stop did not drain"
check_file_system ext4 /dev/vda
udevadm settle
expect_link by-label/stopped nothing
echo "the release's server stopped cleanly under the new units"

quietly dpkg --remove dcd
udevadm settle
expect_link by-label/stopped /dev/vda
[[ $(udev_property /dev/vda ID_FS_TYPE) == ext4 ]] || fail "the bare disk is still hidden"
install_new
udevadm settle
expect_link by-label/stopped nothing
echo "the bare disk is back while the package is removed"

systemctl start /srv/stopped
old_server=$(server_pid)
undisturbed stopped install_new
undisturbed stopped systemctl reload dcd@stopped
! grep -F "nbdkit-dcd-plugin.so (deleted)" "/proc/$(server_pid)/maps" || fail "the old plugin serves"
(($(server_pid) != old_server)) || fail "the reload left the old server"
echo "started again, it takes up the next package under its mount"

for name in stopped kept; do
    copy_tree_to "/srv/$name/after"
    sync -f "/srv/$name"
    expect_dirty "$name"
done
echo "the test has ended" >/dev/console
