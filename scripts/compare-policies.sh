#!/bin/bash
# Prints the tables of docs/policies.md, in Markdown, from runs of `dcdctl replay`.
# shellcheck disable=SC2016 # the dollar signs in single quotes are jq's
set -euo pipefail
shopt -s inherit_errexit

here=$(dirname "$0")
dcdctl=${DCDCTL:-$here/../${BUILD:-build}/dcdctl}

usage() {
    cat >&2 <<'TEXT'
usage: compare-policies.sh TABLE TRACE... [-- REPLAY-OPTION...]
  policies     the data disk's busy time under each policy
  thresholds   each policy under write-behind, one threshold and two
  hot-size     the stack policy, with hot-size=auto and with fixed shares of the dirty limit
  marks        pairs of watermarks
  bypass       bypass sizes
A TRACE is a file, or a kind that make-workload.sh knows. $DCDCTL names another dcdctl.
TEXT
    exit 2
}

# Prints the runs of the current trace as a JSON array. The arguments override the user's options.
runs() {
    "$dcdctl" replay "$trace" --json "${options[@]}" "$@" | jq .runs
}

# Runs a jq program that gives arrays of cells, and prints each as a row.
rows() {
    jq -r --arg name "$name" "${@:2}" '
        def tenths: . * 10 | round | "\(. / 10 | floor).\(. % 10)";
        def size: "\(.cache_bytes / 1048576)M";
        def above(best): "+\((. / best - 1) * 100 | tenths)%";
        def figures: [(.data_busy_seconds | tenths), .stalled_writes,
            (.write_mean_seconds * 1000 | tenths), (.write_p99_seconds * 1000 | tenths),
            (.cache_written_bytes / 1048576 | round)];
        '"$1"' | "| " + (map(tostring) | join(" | ")) + " |"'
}

heading() {
    printf '| %s ' "$@"
    printf '|\n|---'
    printf '|--:%.0s' "${@:2}"
    printf '|\n'
}

POLICIES=(lru lst stf stack fifo lifo least-valid wow)
FIGURES=('busy, s' 'stalled writes' 'mean write, ms' '99%, ms' 'cache written, MiB')
SHARES=(0 12 25 50 75)

table_policies() {
    "$dcdctl" replay "$trace" --json --compare "${options[@]}" | rows '
        . as $study | .runs | group_by(.cache_bytes)[] | map(.data_busy_seconds) as $busy
        | (INDEX(.policy) | map_values(.data_busy_seconds)) as $by_policy
        | [$name, (.[0] | size), ($study.bare.data_busy_seconds, $by_policy[$names | splits(" ")]
            | tenths), ($by_policy[$study.default_policy] | above($busy | min))]' \
        --arg names "${POLICIES[*]}"
}

table_thresholds() {
    local scheme high low
    for scheme in 'write-behind:100:100' 'one, 98%:98:98' 'two, 90% and 20%:90:20'; do
        IFS=: read -r scheme high low <<<"$scheme"
        runs --compare idle=off max-dirty-age=off "high-water=$high%" "low-water=$low%" | rows '
            group_by(.cache_bytes)[] | INDEX(.policy) | [.[$names | splits(" ")]]
            | [$name, $scheme, "disk writes", .[].data_writes],
              ["", "", "busy, s", (.[].data_busy_seconds | tenths)],
              ["", "", "stalled", .[].stalled_writes],
              ["", "", "absorbed", .[].absorbed_writes]' \
            --arg scheme "$scheme" --arg names "${POLICIES[*]}"
    done
}

table_hot-size() {
    local automatic sizes cache limit share
    automatic=$(runs policy=stack hot-size=auto)
    sizes=$(jq -r '.[] | "\(.cache_bytes) \(.dirty_limit_bytes)"' <<<"$automatic")
    while read -r cache limit; do
        for share in "${SHARES[@]}"; do
            runs policy=stack "cache-size=$cache" "hot-size=$((limit * share / 100 / 4096 * 4096))"
        done | rows '
            map(.[0].data_busy_seconds) as $fixed | $automatic[] | select(.cache_bytes == $cache)
            | [$name, size, ($fixed[], .data_busy_seconds | tenths),
               (.data_busy_seconds | above([., $fixed[]] | min))]' \
            --slurp --argjson automatic "$automatic" --argjson cache "$cache"
    done <<<"$sizes"
}

# Prints the figures for one choice: its label, then its options.
choice_rows() {
    runs "${@:2}" | rows '.[] | [$name, size, $choice] + figures' --arg choice "$1"
}

table_marks() {
    local pair
    for pair in 50/40 80/60 90/80 95/90; do
        choice_rows "$pair" "high-water=${pair%/*}%" "low-water=${pair#*/}%"
    done
}

table_bypass() {
    local size
    for size in 64K 256K off; do
        choice_rows "$size" "bypass=$size"
    done
}

[[ $# -ge 2 ]] || usage
table=$1
shift
sources=()
while [[ $# -gt 0 && $1 != -- ]]; do
    sources+=("$1")
    shift
done
options=("${@:2}")

case $table in
policies) heading trace cache bare "${POLICIES[@]}" 'default over best' ;;
thresholds) heading trace thresholds figure "${POLICIES[@]}" ;;
hot-size) heading trace cache "${SHARES[@]/%/%}" auto 'auto over best' ;;
marks | bypass) heading trace cache "$table" "${FIGURES[@]}" ;;
*) usage ;;
esac

workload=$(mktemp)
trap 'rm -f "$workload"' EXIT
for trace in "${sources[@]}"; do
    name=$(basename "$trace")
    name=${name%%.*}
    if [[ ! -e $trace ]]; then
        if ! "$here/make-workload.sh" "$trace" >"$workload"; then
            echo "$trace is neither a file nor one of these workloads" >&2
            exit 2
        fi
        trace=$workload
    fi
    "table_$table"
done
