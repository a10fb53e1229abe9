#!/bin/bash
# DESTDIR and PREFIX are honoured, and libdcd exports its header and nothing else.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh

stage="$work/a stage"
(umask 077 && install_under DESTDIR="$stage" PREFIX=/opt/dcd)
outside=$(find "$stage" ! -type d ! -path "$stage/opt/dcd/*")
[[ -z $outside ]] || fail "outside the prefix: $outside"
private=$(find "$stage" ! -perm -o=r)
[[ -z $private ]] || fail "not readable by all: $private"
! grep -rIl -e "$work" -e '@[A-Z]*@' "$stage" || fail "those files were not filled in properly"
expect "$(<"$stage/opt/dcd/lib/systemd/system/dcd@.service")" \
    'ExecStart=/opt/dcd/bin/dcdctl serve '
expect "$(<"$stage/opt/dcd/lib/udev/rules.d/64-bare-dcd.rules")" '"/opt/dcd/bin/dcdctl udev"'
[[ -f $stage/opt/dcd/lib/nbdkit/plugins/nbdkit-dcd-plugin.so ]] || fail "dcdctl would find no plugin"
expect "$(<"$stage/opt/dcd/lib/udev/rules.d/69-dcd.rules")" /opt/dcd/libexec/dcd/nbd-device

diff <(nm -D --defined-only "$stage/opt/dcd/lib/libdcd.so.0" | awk '{ print $3 }' | sort) \
    <(sed -n 's/^DCD_PUBLIC [^(]*\(dcd_[a-z_]*\)(.*/\1/p' include/dcd.h | sort) ||
    fail "libdcd's symbols are not those of dcd.h"

make --silent uninstall DESTDIR="$stage" PREFIX=/opt/dcd >/dev/null
left=$(find "$stage" ! -type d)
[[ -z $left ]] || fail "uninstall left $left"

# dcdctl finds a plugin in an unusual folder through a link.
unusual=(DESTDIR="$stage" PREFIX=/opt/dcd PLUGINDIR=/opt/plugins)
install_under "${unusual[@]}"
target=$(readlink "$stage/opt/dcd/lib/nbdkit/plugins/nbdkit-dcd-plugin.so")
[[ -f $stage$target ]] || fail "the link leads to $target"
make --silent uninstall "${unusual[@]}" >/dev/null
left=$(find "$stage" ! -type d)
[[ -z $left ]] || fail "uninstall left $left"
