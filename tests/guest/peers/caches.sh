# shellcheck shell=bash disable=SC2034,SC2154
# How each cache is set up. start_NAME makes an empty one from $data and $cache and names the
# result in $device; stop_NAME takes it down without draining it. docs/peers.md gives the reasons
# for the settings. $pressure is `burst` if the workload fits the cache, and `full` if not.

start_bare() {
    device=$data
}

stop_bare() {
    :
}

start_bcache() {
    local bucket=512k
    # The kernel refuses a cache of only a few hundred buckets.
    [[ $pressure == burst ]] || bucket=128k
    quietly make-bcache --wipe-bcache --writeback --block 4k --bucket $bucket -B "$data" -C "$cache"
    echo "$cache" >/sys/fs/bcache/register
    echo "$data" >/sys/fs/bcache/register
    device=/dev/bcache0
    wait_until test -e /sys/block/bcache0/bcache/cache
    local settings=/sys/block/bcache0/bcache
    echo 0 >$settings/sequential_cutoff
    echo 0 >$settings/cache/congested_read_threshold_us
    echo 0 >$settings/cache/congested_write_threshold_us
    echo 40 >$settings/writeback_percent
}

# bcache lets go of its disks some time after it is told to.
is_released() {
    [[ ! -e /sys/block/${1##*/}/bcache ]]
}

stop_bcache() {
    local cache_set
    cache_set=$(realpath /sys/block/bcache0/bcache/cache)
    echo 1 >/sys/block/bcache0/bcache/stop
    wait_until is_released "$data"
    echo 1 >"$cache_set/stop"
    wait_until is_released "$cache"
}

# map NAME SECTORS TARGET...
map() {
    dmsetup create --noudevsync "$1" --table "0 ${*:2}"
    dmsetup mknodes "$1"
}

map_data_disk() {
    map cached "$(blockdev --getsz "$data")" "$@"
    device=/dev/mapper/cached
}

unmap() {
    dmsetup remove --noudevsync --retry "$@"
}

start_dm-writecache() {
    map_data_disk writecache s "$data" "$cache" 4096 0
}

stop_dm-writecache() {
    unmap cached
}

start_dm-writeboost() {
    [[ -e /sys/module/dm_writeboost ]] || insmod /build/guest/dm-writeboost.ko
    map_data_disk writeboost "$data" "$cache" 4 writeback_threshold 0 nr_max_batched_writeback 32
}

stop_dm-writeboost() {
    unmap cached
}

start_dm-cache() {
    local metadata_sectors=16384
    map metadata "$metadata_sectors" linear "$cache" 0
    map blocks $(($(blockdev --getsz "$cache") - metadata_sectors)) linear "$cache" "$metadata_sectors"
    map_data_disk cache /dev/mapper/metadata /dev/mapper/blocks "$data" 64 2 writeback metadata2 smq 0
}

stop_dm-cache() {
    unmap cached blocks metadata
}

start_dcd() {
    local options
    read -ra options <<<"$dcd_options"
    quietly dcdctl format --force --discard-dirty "data=$data" "cache=$cache" "${options[@]}"
    # dcd times the cache as it starts, to learn its kind.
    disks_take_time 1
    dcd_start "data=$data" "cache=$cache" on-exit=keep "${options[@]}"
    device=$NBD
}

stop_dcd() {
    dcd_stop
}
