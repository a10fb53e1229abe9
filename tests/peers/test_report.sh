#!/bin/bash
# What the comparison makes of its results and its arguments. No guest runs.
set -euo pipefail
# shellcheck source=tests/verdict.sh
. tests/verdict.sh

command -v python3 >/dev/null || skip "python3 is missing"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

compare() {
    python3 -B tests/peers/compare.py --build "$work" --results "$work/results.tsv" "$@" \
        >"$work/output" 2>&1
}

holds() {
    grep -qF -- "$2" "$work/$1" || fail "$1 lacks '$2': $(<"$work/$1")"
}

refused() {
    ! compare "${@:2}" || fail "${*:2} succeeded"
    holds output "$1"
}

tr , '\t' >"$work/results.tsv" <<'END'
layout,work,cache,options,model,rate,p99_ms,copy_mib,kib,flushes,failure
none,commit,bare,,,100,,,,,
ssd,commit,bcache,,,200,,,,,
ssd,commit,bcache,block=512,,400,,,,,
ssd,commit,bcache,,rpm=5400,9000,,,,,
ssd,commit,dcd-nbd,,,900,,,,,
ssd,commit,dcd-nbd,,,100,,,,,
ssd,commit,dcd-nbd,,,800,,,,,
ssd,commit,dcd-nbd,flush=ordered,,7000,,,,,
hdd,commit,bcache,,,60,,,,,
hdd,commit,dcd-nbd,,,50,,,,,
one,commit,dcd-nbd,,,500,,,,,
one,commit,dcd-nbd,,,,,,,,it broke
one,commit,dcd-nbd,,,500,,,,,
END

# A peer has its best settings, and dcd the median with its defaults. The bare disk is a rival.
compare --layouts "ssd hdd" --works commit --caches "bare dcd-nbd" || fail "$(<"$work/output")"
holds output '| 100 | 400 | **800** | 2.00 |'
holds output '| **100** | 60.0 | 50.0 | 0.50 |'
holds output '| **100** |  | failed |  |'
holds output 'ahead in 1 of 3 cells,** level in 0 and behind in 2'
holds results.svg 'dcd-nbd failed'
refused 'it broke' --layouts one --works commit --caches dcd-nbd

cp docs/peers.md "$work"
python3 -B tests/peers/publish.py "$work/results.tsv" "$work"
holds peers.md '| 100 | 400 | **800** | 2.00 |'

# The manual shows what its own results say.
python3 -B tests/peers/publish.py docs/peers.tsv "$work"
for file in peers.md peers.svg; do
    cmp "docs/$file" "$work/$file" || fail "run make peers-page RESULTS=docs/peers.tsv"
done

refused "there is no 'comit'" --works comit
refused "'rmp=5400' is not KEY=NUMBER" --model rmp=5400
refused "not a number from 1" --rounds 0
echo precious >"$work/results.tsv"
refused "is not a file of these results" --again yes
holds results.tsv precious
