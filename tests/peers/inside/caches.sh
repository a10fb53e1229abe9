# shellcheck shell=bash disable=SC2034,SC2154
# start_NAME makes an empty cache from $data and $cache, and names the result in $device. The array
# $options has KEY=VALUE settings that replace those given here. docs/peers.md has the reasons.

declare -A settings=()

# settle KEY=VALUE...: fills $settings from these, and then from $options.
settle() {
    local pair
    for pair in "$@" "${options[@]}"; do
        settings[${pair%%=*}]=${pair#*=}
    done
}

# Prints $settings as the device mapper takes them: a count of words, and the words.
counted_settings() {
    echo $((2 * ${#settings[@]})) "${settings[@]@k}"
}

sectors() {
    blockdev --getsz "$1"
}

# map NAME SECTORS TARGET...
map() {
    dmsetup create --noudevsync "$1" --table "0 ${*:2}"
    dmsetup mknodes "$1"
}

map_data_disk() {
    map cached "$(sectors "$data")" "$@"
    device=/dev/mapper/cached
}

start_bare() {
    device=$data
}

start_bcache() {
    local folder=/sys/block/bcache0/bcache key
    # The kernel refuses a cache of only a few hundred buckets.
    settle "bucket=$((cache_mib < 1024 ? 128 : 512))k" block=4k writeback_percent=40 \
        cache/congested_{read,write}_threshold_us=0
    load bcache
    make-bcache --writeback --block "${settings[block]}" --bucket "${settings[bucket]}" \
        -B "$data" -C "$cache" >/dev/null
    unset 'settings[block]' 'settings[bucket]'
    echo "$cache" >/sys/fs/bcache/register
    echo "$data" >/sys/fs/bcache/register
    until [[ -e $folder/cache ]]; do
        sleep 0.1
    done
    for key in "${!settings[@]}"; do
        echo "${settings[$key]}" >"$folder/$key"
    done
    device=/dev/bcache0
}

start_dm-writecache() {
    settle
    load dm-writecache
    map_data_disk writecache s "$data" "$cache" 4096 "$(counted_settings)"
}

start_dm-writeboost() {
    settle writeback_threshold=0 nr_max_batched_writeback=32 read_cache_threshold=127
    load dm-writeboost
    map_data_disk writeboost "$data" "$cache" "$(counted_settings)"
}

start_dm-cache() {
    local metadata_sectors=16384 block_sectors
    settle block_sectors=64
    block_sectors=${settings[block_sectors]}
    unset 'settings[block_sectors]'
    load dm-cache-smq
    map metadata $metadata_sectors linear "$cache" 0
    map blocks $(($(sectors "$cache") - metadata_sectors)) linear "$cache" $metadata_sectors
    map_data_disk cache /dev/mapper/{metadata,blocks} "$data" "$block_sectors" \
        2 writeback metadata2 smq "$(counted_settings)"
}

format_dcd() {
    dcd_options=("data=$data" "cache=$cache" ${mirror:+"mirror=$mirror"} "${options[@]}")
    dcdctl format "${dcd_options[@]}"
    dcd_options+=(control=/run/control)
}

start_dcd-by-hand() {
    load nbd
    format_dcd
    nbdkit -U /run/nbd.sock /run/nbdkit-dcd-plugin.so "${dcd_options[@]}"
    device=/dev/nbd0
    nbd-client -unix /run/nbd.sock $device -connections 4 >/dev/null
}

start_dcd-ordered() {
    options+=(flush=ordered)
    start_dcd-by-hand
}

# attach_dcd TRANSPORT
attach_dcd() {
    load nbd
    load ublk_drv
    format_dcd
    device=$(dcdctl attach "transport=$1" "${dcd_options[@]}")
}

start_dcd-nbd() {
    attach_dcd nbd
}

start_dcd-ublk() {
    attach_dcd ublk
}
