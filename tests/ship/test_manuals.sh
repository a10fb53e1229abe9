#!/bin/bash
# The manuals, the example files and the completion agree with the programs.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need man
dcdctl=$BUILD/dcdctl

scripts/update-manuals.sh --check

commands=$("$dcdctl" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p')
diff <(sort <<<"$commands") <(sed -n 's/^\.SS //p' man/dcdctl.8 | sort) ||
    fail "dcdctl.8 has other commands than dcdctl"
for command in $commands; do
    diff <("$dcdctl" "$command" --help | sed -n 's/^  \(--[a-z-]*\).*/\1/p' | sort) \
        <(sed -n "s/\\\\//g; /^\.SS $command\$/,/^\.S[SH] /s/^\.BI\? \(--[a-z-]*\).*/\1/p" \
            man/dcdctl.8 | sort) || fail "dcdctl.8 has other flags than dcdctl $command"
done

for page in man/*; do
    warnings=$(LC_ALL=C.UTF-8 MANWIDTH=80 man --warnings -l "$page" 2>&1 >/dev/null)
    [[ -z $warnings ]] || fail "$page: $warnings"
done

# With its suggestions switched on too, each example is valid, and none of them formats.
for example in conf/examples/*.conf; do
    sed 's/^#\([a-z]\)/\1/' "$example" >"$work/example.conf"
    "$dcdctl" options config="$work/example.conf" >"$work/resolved.conf"
    expect "$(<"$work/resolved.conf")" create=false
    "$dcdctl" options config="$work/resolved.conf" | diff - "$work/resolved.conf"
done
odd='/a "b", #c;'
"$dcdctl" options data="$odd" cache=/c >"$work/odd.conf"
[[ $("$dcdctl" options --get data config="$work/odd.conf") == "$odd" ]] || fail "a path was changed"

# completes WANTED WORD...
completes() {
    COMP_WORDS=("$dcdctl" "${@:2}") COMP_CWORD=$(($# - 1))
    _dcdctl "$dcdctl"
    [[ ${COMPREPLY[*]} == "$1" ]] || fail "'${*:2}' completes to '${COMPREPLY[*]}', not '$1'"
}
# shellcheck source=conf/dcdctl.bash
. conf/dcdctl.bash
set +e
completes format fo
completes --discard-dirty format --d
completes cache-partition= format cache-p
completes 'stf stack' format policy = st
completes 'auto off' set ctl idle =
completes 'nbd ublk auto' attach transport =
completes high-water= set ctl hi
completes "" set ctl flu
completes LICENSE info config = LIC
completes 'mirror-offset= mirror-partition= mirror-lag=' replace ctl mirror-
completes "" replace ctl pol
completes none replace ctl cache = non
completes --force replace ctl --f
DCD_CONFIG_DIR=conf/examples completes two-ssds scrub two-s
completes Makefile status Makef
DCD_CONFIG_DIR=conf/examples completes remote restart rem
