#!/bin/bash
# Runs a fuzzer that `make fuzzers` has built. It starts from tests/fuzz/corpus/NAME, and takes
# words from tests/fuzz/NAME.dict and flags from tests/fuzz/NAME.flags, where those exist.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $# -lt 1 || $1 == -* ]]; then
    echo "Usage: scripts/fuzz.sh NAME [SECONDS [LIBFUZZER-FLAG...]]" >&2
    exit 2
fi
name=$1
folder=${BUILD:-build}/fuzz
flags=(-seed="${DCD_SEED:-1}" -max_total_time="${2:-60}" -timeout=60 -print_final_stats=1
    -artifact_prefix="$folder/$name-")
if [[ -f tests/fuzz/$name.dict ]]; then
    flags+=(-dict="tests/fuzz/$name.dict")
fi
if [[ -f tests/fuzz/$name.flags ]]; then
    mapfile -t -O "${#flags[@]}" flags <"tests/fuzz/$name.flags"
fi

# New inputs go to the first folder. Starting it empty lets a seed repeat its run.
corpora=("$folder/corpus/$name")
rm -rf "${corpora[0]}"
mkdir -p "${corpora[0]}"
if [[ -d tests/fuzz/corpus/$name ]]; then
    corpora+=("tests/fuzz/corpus/$name")
fi
exec "$folder/fuzz_$name" "${flags[@]}" "${@:3}" "${corpora[@]}"
