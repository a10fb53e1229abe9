#!/bin/bash
# Disks that the released package attached keep running while dpkg upgrades it, and then stop cleanly
# under the new units. Removing the package brings the bare disks back.
# shellcheck source=tests/guest/systemd.sh
. tests/guest/systemd.sh

release=ce4f0e878de99cf594b52e6e26276d7c8d33ad4d
systemd_setup git dpkg-buildpackage dh
make_source_tree

# package SOURCE NAME: makes $work/NAME.deb.
package() {
    DEB_BUILD_OPTIONS='noopt noautodbgsym parallel=2' env -u MAKEFLAGS -u MAKELEVEL \
        make -C "$1" deb "BUILD=$work/$2" >"$work/build.log" 2>&1 &&
        mv "$work/$2"/deb/dcd_*.deb "$work/$2.deb"
}

mkdir "$work/release"
git -c safe.directory="$PWD" archive "$release" 2>/dev/null | tar -x -C "$work/release" 2>/dev/null ||
    skip "this copy has no git history that holds the release, $release"
package "$work/release" old ||
    skip "the release does not build on this system: $(grep -m 1 -i error "$work/build.log")"
package . new || fail "$(tail -n 40 "$work/build.log")"

for name in stopped kept; do
    guest_disk "$name" 128M
    guest_disk "$name-cache" 64M
done

guest_run inside/upgrade_boot.sh
check_boot_and_shutdown
check_drained {stopped,kept}-cache
for name in stopped kept; do
    check_ext4_holds "$work/$name.img" before "$work/tree"
    check_ext4_holds "$work/$name.img" after "$work/tree"
done
echo "both data disks are clean and complete, and both caches are empty"
