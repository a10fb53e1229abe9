#!/bin/bash
# `make install` from a fresh clone serves an ordinary user, and `make uninstall` undoes it.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
# shellcheck source=tests/ship/private_system.sh
. tests/ship/private_system.sh
need git man nbdcopy setpriv
[[ -e .git ]] || skip "this is not a git checkout, so there is nothing to clone"
enter_private_system

git clone --quiet "file://$PWD" "$work/clone"
in_clone() {
    make --silent -C "$work/clone" -j2 BUILD=build CFLAGS=-O0 "$@" >/dev/null
}
in_clone install
use_as_ordinary_user /usr/local
in_clone uninstall
left=$(find "$DCD_PRIVATE_LAYERS/usr/upper" -type f -o -type l)
[[ -z $left ]] || fail "uninstall left $left"
