# shellcheck shell=bash
# Checks of the device in $NBD, for scripts that have sourced common.sh.

# expect_queue SETTING PATTERN
expect_queue() {
    local value
    value=$(<"/sys/block/${NBD##*/}/queue/$1")
    # shellcheck disable=SC2053
    [[ $value == $2 ]] || fail "$1 of $NBD is $value, not $2"
}

# expect_status KEY VALUE [DISK]
expect_status() {
    local value
    value=$(status_of "$1" "${3:-}")
    [[ $value == "$2" ]] || fail "$1 of ${3:-$NBD} is $value, not $2"
}

# put_noise DEVICE: new data at 40 MiB, in pieces too small to bypass the cache, with no flush.
put_noise() {
    head -c 128K /dev/urandom >/run/noise
    dd if=/run/noise "of=$1" bs=32K seek=40M oflag=direct,seek_bytes status=none
}

holds_noise() {
    dd "if=$1" bs=128K count=1 skip=40M iflag=direct,skip_bytes status=none | cmp -s - /run/noise
}

# expect_rise KEY COMMAND...: the command raises that counter of the status.
expect_rise() {
    local before
    before=$(status_of "$1")
    quietly "${@:2}"
    (($(status_of "$1") > before)) || fail "the $1 did not rise at ${*:2}"
}

# With so long an interval, only a flush makes a commit.
check_flush() {
    local commits
    expect_queue write_cache 'write back'
    quietly dcdctl set "$NBD" commit-interval=1h idle=off
    quietly dcdctl drain "$NBD"
    commits=$(status_of commits)
    put_noise "$NBD"
    expect_status commits "$commits"
    expect_rise commits sync "$NBD"
}

# Linux 6.1 zeroes an NBD device with writes.
check_zero_and_trim() {
    put_noise "$NBD"
    quietly blkdiscard --force --zeroout --offset $(((40 << 20) + 4096)) --length 64K "$NBD"
    dd if=/dev/zero of=/run/noise bs=4K seek=1 count=16 conv=notrunc status=none
    holds_noise "$NBD" || fail "the zeroing missed its range"
    [[ $NBD == /dev/nbd* ]] || expect_status zeroes 1
    expect_rise trims blkdiscard --force --offset 41M --length 1M "$NBD"
    holds_noise "$NBD" || fail "the trim reached beyond its range"
}

# set_cache DISK ROTATIONAL CACHE_TYPE: what the kernel says of one of the guest's disks.
set_cache() {
    echo "$3" >"/sys/block/$1/cache_type"
    echo "$2" >"/sys/block/$1/queue/rotational"
}

# expect_flush VALUE: the server's option.
expect_flush() {
    [[ $(dcdctl status --json "$NBD") == *"\"flush\": \"$1\""* ]] || fail "the server lacks flush=$1"
}

expect_flush_always() {
    expect_flush always
    expect_queue write_cache 'write through'
    expect_rise commits put_noise "$NBD"
}
