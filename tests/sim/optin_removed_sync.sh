#!/bin/bash
# A check on the simulation: takes each rule of removed_rules.txt out of a copy of the source, and
# requires a test to fail without it. Arguments name the rules to try; with none, it tries all.
# With --apply, it only checks that each rule fits the source and has an invariant.
set -euo pipefail
cd "$(dirname "$0")/../.."

all_programs=(promises volume double_trouble wear succession rescue identity hazards rot faults deaths cuts mirror replace mending)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -a Makefile mk docs include src tests "$work"
if [[ -d build/obj && $* != --apply ]]; then
    cp -a --parents build/obj "$work"
fi
cd "$work"
cp -r src original
ulimit -c 0
unset DCD_TEST_LONG DCD_TEST_SANITIZED BUILD MAKEFLAGS

die() {
    echo "$*" >&2
    exit 1
}

build() {
    make --silent -j"$(nproc)" LDFLAGS=-s "build/tests/sim/test_$1" >build.log 2>&1 ||
        die "$(cat build.log)"
}

# Stops at the first test that fails, and leaves the output in run.log.
passes() {
    build "$1"
    { CMOCKA_TEST_ABORT=1 "build/tests/sim/test_$1" >run.log; } 2>>run.log
}

apply_edit() {
    [[ -n $file ]] || return 0
    local text
    text=$(<"$file")
    old=${old%$'\n'} new=${new%$'\n'}
    [[ $text == *"$old"* && $text != *"$old"*"$old"* ]] ||
        die "$name: its text is not in $file exactly once. Update removed_rules.txt"
    printf '%s\n' "${text/"$old"/"$new"}" >"$file"
    edited+=("$file")
    file='' old='' new=''
}

# Prints the first test that fails.
find_failure() {
    local program
    for program in $(printf '%s\n' "$likeliest" "${all_programs[@]}" | awk '!seen[$0]++'); do
        rm -f run.log
        if ! passes "$program"; then
            echo "$program: $(sed -n 's/^\[ RUN *\] //p' run.log | tail -n 1)"
            return
        fi
    done
}

try_rule() {
    [[ -n $name ]] || return 0
    apply_edit
    grep -q "^${name%%-*}\. " docs/design.md || die "$name: docs/design.md has no such invariant"
    if ((${#chosen[@]} == 0)) || [[ " ${chosen[*]} " == *" $name "* ]]; then
        local failure
        build "$likeliest"
        failure=$(find_failure)
        tried=$((tried + 1))
        [[ -n $failure ]] || missed+=("$name")
        printf '%-24s %s\n' "$name" "${failure:-NOT NOTICED: $description}"
    fi
    for file in "${edited[@]}"; do
        cp "original/${file#src/}" "$file"
    done
    file='' edited=()
}

chosen=("$@") edited=() missed=() tried=0 name='' file='' old='' new=''
if ((${#chosen[@]} == 0)); then
    for program in "${all_programs[@]}"; do
        passes "$program" || die "test_$program fails with every rule in place: $(cat run.log)"
    done
fi

while IFS= read -r -u 3 line; do
    case $line in
    '= '*)
        try_rule
        read -r _ name likeliest description <<<"$line"
        ;;
    '@ '*)
        apply_edit
        file=${line#@ }
        ;;
    -*) old+=${line#-}$'\n' ;;
    +*) new+=${line#+}$'\n' ;;
    esac
done 3<tests/sim/removed_rules.txt
try_rule

[[ $* != --apply ]] || exit 0
((tried > 0)) || die "no rule has that name; see tests/sim/removed_rules.txt"
echo "Result: the simulation noticed $((tried - ${#missed[@]})) of $tried removed rules"
((${#missed[@]} == 0))
