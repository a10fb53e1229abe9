#!/bin/bash
# dcdctl replay as a user runs it: on traces from real tools, in every output, and with bad input.
set -euo pipefail

for tool in jq gzip iconv fio nbdkit qemu-io; do
    if ! command -v "$tool" >/dev/null; then
        echo "skipped: $tool is not installed"
        exit 77
    fi
done
dcdctl=$(realpath "${BUILD:-build}/dcdctl")
samples=$PWD/tests/fuzz/corpus/trace
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

replay() {
    "$dcdctl" replay cache-size=16M "$@"
}

# holds FILTER ARGUMENT...: the filter is true of the JSON.
holds() {
    replay --json "${@:2}" >result.json
    jq -e "$1" result.json >/dev/null || fail "$1 is false for ${*:2}: $(cat result.json)"
}

# refused STATUS MESSAGE ARGUMENT...
refused() {
    local status=0
    replay "${@:3}" >out 2>err || status=$?
    [[ $status == "$1" && ! -s out ]] || fail "status $status for ${*:3}"
    grep -qF -- "$2" err || fail "no '$2' for ${*:3}: $(cat err)"
}

has() {
    grep -qF -- "$2" "$1" || fail "no '$2' in $1"
}

awk 'BEGIN { for (i = 0; i < 600; i++)
    printf "0,%d,4096,%s,%.3f\n", i % 200 * 7919 % 5003 * 64, i % 4 ? "w" : "r", i / 500 }' >plain.spc

echo "every policy at every size"
holds '.requests == 600 and .trace.writes == 450 and .bare.data_busy_seconds > 0
    and ([.runs[].policy] | unique | length) == 8 and all(.runs[]; .data_busy_seconds > 0)
    and ([.runs[].cache_bytes] | unique) == [16777216, 33554432]
    and (.runs | length) == 16 and ([.default_policy] - [.runs[].policy]) == []
    and .recommended.cache_bytes == 16777216' plain.spc --compare cache-size=32M,16M,32M --html all.html
for part in "Recommended options" "Side by side" "Cache size" "Latency distributions" \
    "Dirty data over time" "knee: " "least-valid 32M" "$(jq -r .recommended.options result.json)"; do
    has all.html "$part"
done
if grep -qiE '<script|src=|href=|url\(|[ ML"]-?(nan|inf)[ "%L]' all.html; then
    fail "the page is not self-contained, or a chart has a bad number"
fi

echo "the times on an axis are round"
for seconds in 3 700 9000 43000 260000 2000000; do
    printf '0,0,4096,w,0\n0,8,4096,w,%d\n' "$seconds" | replay - --html axes.html >/dev/null
    if grep -oE '>[0-9]*\.[0-9]+ [^<]*</text>' axes.html; then
        fail "a label is not whole for a trace of $seconds s"
    fi
done

echo "options reach the engine and the recommendation"
printf 'data=/no/such/disk\npolicy=wow\nidle=off\n' >server.conf
holds '.runs[0] | .policy == "wow" and .absorbed_writes == 300 and .dirty_limit_bytes == 2097152' \
    plain.spc config=server.conf dirty-limit=2M --data-disk C2200A --cache-disk=hp97560 --sync
jq -e '.recommended.options == "policy=wow cache-size=16M dirty-limit=2M idle=off"' result.json \
    >/dev/null || fail "recommended: $(jq .recommended result.json)"

echo "the table"
replay plain.spc >table
for part in "600 requests" "bare disk" "absorbed" "no flushes"; do
    has table "$part"
done
awk 'length > 80 { exit 1 }' table || fail "the table is wider than 80 columns"

echo "the way of saving changes nothing"
replay - --json <plain.spc >expected
gzip <plain.spc | replay - --json | cmp - expected
{ echo "A title" && echo "ASU;LBA;Size;Opcode;Timestamp" && tr ',.w' ';,W' <plain.spc; } |
    sed 's/$/\r/' | iconv -t UTF-16 | gzip | replay - --json 2>err | cmp - expected
has err "standard input:1: taken for a title: A title"

echo "traces from real tools"
fio --name=job --filename=file --size=1m --rw=randwrite --number_ios=20 --fsync=4 \
    --write_iolog=fio.log >/dev/null
holds '.trace | .format == "fio" and .writes == 20 and .flushes >= 4' fio.log
fio --name=jobs --ioengine=null --filename=file --size=8m --rw=randwrite --numjobs=3 --rate_iops=4000 \
    --write_iolog=jobs.log >/dev/null
holds '.trace | .writes >= 3 * 2048 - .torn_lines and .written_bytes == 4096 * .writes
    and (.devices | length) == 1' jobs.log
has result.json "side by side"
cat fio.log fio.log >twice.log
holds '.notes[0] | contains("--logs together")' twice.log --logs in-turn
# shellcheck disable=SC2016 # nbdkit sets $uri
nbdkit -U - --filter=log memory 1G logfile=nbd.log --run \
    'qemu-io -f raw -c "write 1M 8k" -c "read 0 512" -c "write -z 2M 1M" -c "discard 8M 1M" "$uri"' \
    >/dev/null
holds '.trace | .format == "nbdkit" and .written_bytes == 8192 and .read_bytes == 512
    and .zeroes == 1 and .trims == 1' nbd.log
holds '.requests == 4 and .trace.flushes == 2' "$samples/blkparse.txt"
holds '.requests == 1 and [.trace.devices[].replayed] == [false, true]' "$samples/msr.csv" --device 1

echo "text stays text"
name=$'<img src=x>&"\'\\\e.log'
printf 'fio version 2 iolog\n/<b>\xff write 0 512\n/</li> read 0 512\n' >"$name"
holds '.trace.devices[1].name == "/</li>"' "$name" --html text.html
[[ $(jq -r .trace.name result.json) == "$name" ]] || fail "the name changed in the JSON"
has text.html "&#60;img src=x&#62;&#38;&#34;&#39;"
iconv -f UTF-8 -t UTF-8 text.html >/dev/null
if grep -qE "<img|/<b>|/</li> " text.html || replay "$name" | grep -q $'\e'; then
    fail "text from the user became markup"
fi

echo "refusals"
sed '300s/4096/40x6/' plain.spc >bad.spc
refused 1 "bad.spc:300: the Size '40x6'" bad.spc
holds '.requests == 599 and .trace.skipped_lines == 1' bad.spc --skip-bad-lines 2>err
has err "bad.spc:300: skipped"
gzip <plain.spc >whole.gz
head -c 1000 whole.gz >cut.gz
refused 1 "cut.gz:" cut.gz
{ cat nbd.log && printf '%070000d\n' 0; } >long.log
refused 1 "grep -v Extents" long.log
printf 'take\0\0\0\0\0\0\0\1\2\3\4\5\6\7\0' >sdb.blktrace.0
refused 1 "through blkparse" sdb.blktrace.0
refused 2 "together or in-turn" fio.log --logs both
refused 1 "missing.spc" missing.spc
refused 1 "no device '9'" plain.spc --device 9
refused 1 "would overwrite bad.spc" plain.spc --html bad.spc
refused 1 "cannot write the page" plain.spc --html no/page.html
refused 1 "of memory" plain.spc cache-size=900T
TMPDIR=$scratch/none refused 1 "Set TMPDIR" plain.spc
refused 2 "name a trace"
refused 2 "second trace" plain.spc bad.spc
refused 2 "Did you mean --compare" plain.spc --compar
refused 2 "--html needs a value" plain.spc --html --json
refused 2 "the models are" plain.spc --data-disk floppy
refused 2 "from 1 to 256" plain.spc --depth 0
refused 2 "16M" plain.spc cache-size=64M,1M
refused 2 "policy" plain.spc polcy=lru
refused 2 "no real device" plain.spc data=disk.img
if replay plain.spc >/dev/full 2>err; then
    fail "a full disk went unnoticed"
fi
has err "cannot write the results"
