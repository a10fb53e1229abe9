# shellcheck shell=bash
# The harness, for tests that boot the host's systemd in the guest.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

# systemd_setup PROGRAM...: as guest_setup.
systemd_setup() {
    guest_setup /lib/systemd/systemd udevadm mkfs.ext4 e2fsck debugfs sfdisk jq "$@"
    guest_modules+=" overlay"
    guest_limit_seconds=1200
}

stage_installation() {
    make -s install "BUILD=$BUILD" "DESTDIR=$work/installed" >/dev/null
}

# The guest's service says on the console when it has ended. What follows that is the shutdown.
check_boot_and_shutdown() {
    grep -q 'the test has ended' "$work/console.log" || guest_failed "the console is incomplete"
    ! grep -E 'ordering cycle|dcd.*(timed out|Killing process|Failed with|still in use)|I/O error' \
        <(sed -n '/the test has ended/,$p' "$work/console.log") <(grep cycle "$work/console.log") ||
        guest_failed "the boot or the shutdown was out of order"
}

# check_drained NAME...: each $work/NAME.img is a cache with no dirty data.
check_drained() {
    local cache
    for cache in "$@"; do
        "$BUILD/dcdctl" info --json "cache=$work/$cache.img" | jq -e '.dirty_bytes == 0' >/dev/null ||
            fail "$cache.img was not drained"
    done
}
