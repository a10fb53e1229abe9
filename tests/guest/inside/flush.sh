# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh
# shellcheck source=tests/guest/inside/device.sh
. /source/tests/guest/inside/device.sh

disks=(data=/dev/vda cache=/dev/vdb)

# configure LINE...
configure() {
    printf '%s\n' "${disks[@]}" "transport=${transport:?}" "$@" >/etc/dcd/fast.conf
}

# Only for an asynchronous write does the kernel send FUA with no flush after it.
check_fua() {
    local flushes
    flushes=$(status_of flushes)
    expect_rise commits fio --name=fua "--filename=$NBD" --ioengine=libaio --direct=1 --sync=dsync \
        --rw=write --offset=40M --size=4K
    expect_status flushes "$flushes"
}

pass_requests_on() {
    dcd_attach "${disks[@]}"
    check_flush
    check_fua
    check_zero_and_trim
    dcd_detach
}

pass_errors_on() {
    serve_remote /dev/vda --filter=error error-pread-rate=1 error-pread-file=/run/refuse
    dcd_attach "data=$REMOTE" cache=/run/cache.img cache-size=16M create=true read-cache=off
    touch /run/refuse
    ! holds_noise "$NBD" 2>/run/message || fail "a read that failed was answered with data"
    grep -q 'Input/output error' /run/message || fail "the read said: $(</run/message)"
    rm /run/refuse
    holds_noise "$NBD" || fail "the error outlasted its cause"
    dcd_detach
    stop_remote
}

# expect_no_choice OPTION...
expect_no_choice() {
    dcd_attach "${disks[@]}" "$@"
    expect_flush durable
    ! grep flush=always /run/dcd.log || fail "attach $* spoke of a choice that it did not make"
    dcd_detach
}

choose_only_where_it_pays() {
    set_cache vdb 0 'write back'
    expect_no_choice
    set_cache vdb 1 'write through'
    expect_no_choice
    set_cache vdb 0 'write through'
    expect_no_choice flush=durable
    expect_no_choice mode=writethrough
    expect_no_choice read-only=true
}

# restart_saying PATTERN: "" for nothing.
restart_saying() {
    dcdctl restart "$NBD" 2>/run/message || fail "the restart failed: $(</run/message)"
    # shellcheck disable=SC2053
    [[ $(grep warning /run/message) == $1 ]] || fail "the restart said: $(</run/message)"
}

# restart_with_flush VALUE: as another release's dcdctl might, which knows no better.
restart_with_flush() {
    local stopped command
    mapfile -t stopped < <(supervisors)
    kill -STOP "${stopped[@]}"
    dcdctl restart "$NBD" &
    command=$!
    wait_until test -e /run/dcd/fast/options.next
    sed -zi "s/^flush=.*/flush=$1/" /run/dcd/fast/options.next
    kill -CONT "${stopped[@]}"
    wait "$command"
}

keep_to_flush_always() {
    configure
    dcd_attach fast
    grep -q 'using flush=always.*/dev/vdb' /run/dcd.log || fail "attach said: $(</run/dcd.log)"
    expect_flush_always

    set_cache vdb 1 'write back'
    restart_saying ""
    expect_flush_always
    configure flush=durable
    kill -KILL "$(status_of pid)"
    holds_noise "$NBD"
    expect_flush_always
    restart_saying "*flush stays always until the disk is attached again"
    expect_flush_always

    configure
    expect_error "earlier options stay*was made with flush=always" restart_with_flush durable
    expect_flush_always
    dcd_detach
}

# nbdkit would answer that device's flushes with an error.
keep_to_flushes() {
    configure flush=durable
    dcd_attach fast
    configure flush=always
    restart_saying "*flush stays durable until the disk is attached again"
    configure flush=ordered
    restart_saying ""
    expect_flush ordered
    expect_error "earlier options stay*was made without flush=always" restart_with_flush always
    # This changes only what the kernel sends.
    echo 'write through' >"/sys/block/${NBD##*/}/queue/write_cache"
    restart_saying ""
    echo 'write back' >"/sys/block/${NBD##*/}/queue/write_cache"
    quietly sync "$NBD"
    dcd_detach
}

mkdir /etc/dcd
quietly dcdctl format "${disks[@]}"
for part in pass_requests_on choose_only_where_it_pays keep_to_flush_always keep_to_flushes \
    pass_errors_on; do
    "$part"
    expect_nothing_left
    echo "passed: ${part//_/ }"
done
