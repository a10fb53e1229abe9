#!/bin/bash
# The check of the folders' order notices each kind of breach, and the servers call only dcd.h.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need nm

# put FILE INCLUDE...
put() {
    mkdir -p "$(dirname "$work/tree/$1")"
    printf '#include %s\n' '<stdio.h>' "${@:2}" >"$work/tree/$1"
}

make_sound_tree() {
    rm -rf "$work/tree"
    put src/base/units.h '"dcd.h"'
    put src/log/log.h '"base/units.h"'
    put src/log/ring.h '"log/log.h"'
    put src/policy/policy.h '<sys/stat.h>'
    put src/host/local/local.h
    put src/host/local/pool.h
    put src/api/disk.c '"log/log.h"' '"host/local/local.h"'
    put plugin/own.h
    put plugin/plugin.c '"dcd.h"' '"own.h"'
    put src/ublk/own.h
    put src/ublk/main.c '"dcd.h"' '"own.h"'
}

# refused FILE INCLUDE COMPLAINT
refused() {
    local report
    make_sound_tree
    put "$1" "$2"
    ! report=$(scripts/check-layers.sh "$work/tree" 2>&1) || fail "$1 may include $2"
    expect "$report" "$1:$3"
}

make_sound_tree
scripts/check-layers.sh "$work/tree" || fail "a sound tree was refused"

refused src/base/a.c '"log/log.h"' '2: base includes log/log.h, which is not below it'
refused src/log/a.h '"policy/policy.h"' '2: log includes policy/policy.h, which is not below it'
refused src/api/a.c '"log/ring.h"' '2: log/ring.h is private to log; include log/log.h'
refused src/api/a.c '<log/ring.h>' '2: log/ring.h is private'
refused src/host/a.c '"host/local/pool.h"' '2: host/local/pool.h is private'
refused src/host/a.c '"local/pool.h"' '2: local/pool.h is in no folder'
refused src/api/a.c '"../log/ring.h"' '2: ../log/ring.h is a relative path'
refused src/api/a.c '"base/../log/ring.h"' '2: base/../log/ring.h is a relative path'
refused src/new/a.c '"dcd.h"' '1: src/new is not in the table'
refused src/log/new/a.c '"dcd.h"' '1: src/log/new is not in the table'
refused plugin/a.c '"base/units.h"' '2: the plugin includes base/units.h'
refused plugin/a.c '"../src/base/units.h"' '2: ../src/base/units.h is a relative path'
refused src/ublk/a.c '"base/units.h"' '2: dcd-ublk includes base/units.h'

# Each is linked with all of the core, so a declaration of its own would get it past the headers.
names() {
    nm "$@" | awk 'NF > 1 { print $NF }' | sort -u
}
private=$(comm -12 <(names --undefined-only "$BUILD"/obj/{plugin,src/ublk}/*.o) \
    <(names --defined-only --extern-only "$BUILD/obj/internal.a") |
    comm -23 - <(names --dynamic --defined-only "$BUILD/libdcd.so"))
[[ -z $private ]] || fail "a server calls what dcd.h does not have: $private"
