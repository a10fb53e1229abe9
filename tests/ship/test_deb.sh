#!/bin/bash
# The packages build, pass lintian, install, serve an ordinary user, and go again.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
# shellcheck source=tests/ship/private_system.sh
. tests/ship/private_system.sh
need dpkg-buildpackage dh lintian man nbdcopy setpriv
enter_private_system

[[ "dcdctl $(dpkg-parsechangelog -S Version)" == "$("$BUILD/dcdctl" --version)" ]] ||
    fail "debian/changelog and the Makefile name different versions"
DEB_BUILD_OPTIONS='noopt noautodbgsym parallel=2' make deb BUILD="$work" >"$work/log" 2>&1 ||
    fail "$(tail -n 40 "$work/log")"
lintian --allow-root --fail-on error "$work"/deb/*.changes

dpkg --install "$work"/deb/*.deb
use_as_ordinary_user /usr
dpkg --purge dcd libdcd-dev libdcd0
[[ ! -e /usr/bin/dcdctl ]] || fail "dcdctl is still there"
