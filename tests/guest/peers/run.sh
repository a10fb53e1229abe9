#!/bin/bash
# Measures the bare disk, the kernel's caches and dcd in one guest, on modelled disks.
# `make bench-peers` runs this; docs/peers.md describes the variables that choose the cells.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

ALL_WORKLOADS="commit commit16 files full paper1 paper2 paper3 paper4"
ALL_LAYOUTS="ssd hdd same"
ALL_CACHES="bare bcache dm-writecache dm-cache dm-writeboost dcd"
: "${WORKLOADS:=$ALL_WORKLOADS}" "${LAYOUTS:=$ALL_LAYOUTS}" "${CACHES:=$ALL_CACHES}" "${ROUNDS:=1}"
: "${TREE_FILES:=508}" "${RESULTS:=$BUILD/peers.tsv}"

# check_choices VARIABLE CHOICES
check_choices() {
    local word words
    read -ra words <<<"${!1}"
    for word in "${words[@]}"; do
        [[ " $2 " == *" $word "* ]] || fail "$1 has no \"$word\"; choose from: $2"
    done
}

disk_servers=()

# start_disk NAME MODEL [REGION...]: each disk has both sizes of cache at its start.
start_disk() {
    local folder=$work/disks/$1 tries
    mkdir -p "$folder"
    "$BUILD/tests/bench/modeldisk" "$2" "$folder" burst=0:1G full=0:128M "${@:3}" &
    disk_servers+=($!)
    for ((tries = 0; tries < 100; tries++)); do
        [[ ! -e $folder/disk ]] || return 0
        sleep 0.1
    done
    fail "the modelled disk did not mount; it needs FUSE"
}

attach_region() {
    guest_attach "$work/disks/$1" cache=writeback,file.locking=off
}

clean_up() {
    kill "${disk_servers[@]}" 2>/dev/null || true
    wait
    [[ ! -e $work/results.tsv ]] || cp "$work/results.tsv" "$RESULTS"
    guest_cleanup
}

check_choices WORKLOADS "$ALL_WORKLOADS"
check_choices LAYOUTS "$ALL_LAYOUTS"
check_choices CACHES "$ALL_CACHES"
[[ $ROUNDS =~ ^[1-9][0-9]?$ ]] || fail "ROUNDS must be a number from 1 to 99"
[[ $TREE_FILES =~ ^[1-9][0-9]{0,3}$ ]] || fail "TREE_FILES must be a number from 1 to 9999"

guest_setup fio fs_mark jq mkfs.ext4 make-bcache dmsetup python3
trap clean_up EXIT
if [[ $CACHES == *dm-writeboost* ]]; then
    tests/guest/peers/writeboost.sh "$guest_kernel" ||
        fail "cannot build dm-writeboost; leave it out of CACHES to go on without it"
fi

start_disk same hdd data=1G:63G
start_disk hdd hdd
start_disk ssd ssd
attach_region same/data
for disk in same hdd ssd; do
    attach_region "$disk/burst"
    attach_region "$disk/full"
done

echo "Modelled disks; Linux $(<"$guest_kernel/release") under QEMU with $(guest_accelerator)"
guest_cpus=2
guest_memory_mib=2048
guest_limit_seconds=$((ROUNDS * 4 * 3600))
guest_modules+=" bcache dm-writecache dm-cache dm-cache-smq"
guest_run peers/matrix.sh "workloads=$WORKLOADS" "layouts=$LAYOUTS" "caches=$CACHES" \
    "rounds=$ROUNDS" "tree_files=$TREE_FILES" "dcd_options=${DCD_OPTIONS:-}"
python3 -B tests/bench/peers.py "$work/results.tsv" --chart "${RESULTS%.tsv}.svg"
