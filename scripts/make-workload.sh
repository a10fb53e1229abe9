#!/bin/sh
# Prints a synthetic trace of writes in the SPC format, with a fixed seed.
set -eu

usage() {
    cat >&2 <<'TEXT'
usage: make-workload.sh KIND [WRITES [WRITES_A_SECOND]]     (100000 and 5000 unless given)
  uniform      4 KiB, as all but the last kind are, anywhere in 1 GiB
  sparse       anywhere in 32 GiB
  zipf         Zipf's law over the blocks of 4 GiB, the popular ones scattered
  zipf-near    the same, the popular ones side by side
  sequential   eight interleaved streams
  shifting     a hot set of 2, then 6, then 1 MiB takes 70% of the writes; the rest are uniform
  large-SIZE   64K, 128K, 256K or 512K, anywhere in 32 GiB; as many bytes as WRITES of 4 KiB
TEXT
    exit 2
}

blocks=1
case ${1-} in
large-64K | large-128K | large-256K | large-512K) blocks=$(($(echo "$1" | tr -cd 0-9) / 4)) ;;
uniform | sparse | zipf | zipf-near | sequential | shifting) ;;
*) usage ;;
esac
for number in "${2-1}" "${3-1}"; do
    case $number in '' | 0* | *[!0-9]*) usage ;; esac
done

LC_ALL=C awk -v kind="$1" -v blocks="$blocks" -v writes="${2-100000}" -v rate="${3-5000}" '
# Each awk has a different rand(). This is the generator of Park and Miller.
function fraction() { seed = seed * 48271 % 2147483647; return seed / 2147483647 }
function below(limit) { return int(fraction() * limit) }
function zipf_rank() { return int(exp(fraction() * log(4 * GIB))) }
function scatter(rank) { return rank * 648055 % (4 * GIB) }

function shifting(phase) {
    if (fraction() >= 0.7) return below(4 * GIB)
    return phase * GIB + below(phase == 0 ? 512 : phase == 1 ? 1536 : 256)
}

function block(i,    stream) {
    if (kind == "uniform") return below(GIB)
    if (kind == "sparse" || blocks > 1) return below(32 * GIB / blocks) * blocks
    if (kind == "zipf") return scatter(zipf_rank())
    if (kind == "zipf-near") return zipf_rank()
    if (kind == "shifting") return shifting(int(3 * i / writes))
    stream = below(8)
    return stream * GIB + written[stream]++
}

BEGIN {
    GIB = 262144 # in blocks
    seed = 20000601
    for (i = 0; i < writes / blocks; i++)
        printf "0,%d,%d,w,%.6f\n", 8 * block(i), 4096 * blocks, i / rate
}'
