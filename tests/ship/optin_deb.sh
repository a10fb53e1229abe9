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

scripts=$(dpkg-deb --ctrl-tarfile "$work"/deb/dcd_*.deb | tar -xO --wildcards './p*' | grep -v '^ *#')
! grep -E 'systemd-invoke|(systemctl|dcdctl).*(stop|start|detach)' <<<"$scripts" ||
    fail "a maintainer script would disturb a running disk"

dpkg --install "$work"/deb/*.deb
use_as_ordinary_user /usr
dpkg --purge dcd libdcd-dev libdcd0
[[ ! -e /usr/bin/dcdctl ]] || fail "dcdctl is still there"
