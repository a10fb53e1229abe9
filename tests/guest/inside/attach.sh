# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh
# shellcheck source=tests/guest/inside/device.sh
. /source/tests/guest/inside/device.sh

small=(data=/dev/vda cache=/dev/vdb)
remote=("data=$REMOTE" cache=/dev/vdb idle=off)
NOBODY=(setpriv --reuid=65534 --regid=65534 --clear-groups)

refuse_to_start() {
    expect_refusal "only root*sudo" "${NOBODY[@]}" /run/dcdctl attach "${small[@]}"
    expect_refusal "/run/none.img" dcdctl attach data=/dev/vda cache=/run/none.img
    expect_refusal "there is no /etc/dcd/none.conf" dcdctl attach none
    expect_refusal "not a disk that dcd has attached" dcdctl detach /dev/vda
}

keep_others_out() {
    local modes
    modes=$(cd "/run/dcd/$1" && stat -c '%n %u %a' . "${transport:?}" control orders handover)
    [[ $modes == $'. 0 700\n'$transport$' 0 600\ncontrol 0 600\norders 0 600\nhandover 0 600' ]] ||
        fail "others may reach the disk's data: $modes"
}

# detach_without DESCRIPTOR: or dcdctl itself would have the device open.
detach_without() {
    local descriptor=$1
    dcdctl detach vda {descriptor}<&-
}

refuse_while_in_use() {
    local held
    expect_refusal "already attached, as $NBD" dcdctl attach "${small[@]}"
    expect_refusal "only root*sudo" "${NOBODY[@]}" /run/dcdctl detach "$NBD"
    exec {held}<"$NBD"
    expect_refusal "$NBD is open in bash" detach_without "$held"
    exec {held}<&-
    mount_with_note "${NBD}p1"
    expect_refusal "mounted*unmount it" dcdctl detach "$NBD"
    echo "still there" >/mnt/note
    umount /mnt
}

# With so long an interval the write is in the buffer alone, and a kill cannot come too late.
keep_what_was_answered() {
    local commits
    quietly dcdctl set "$NBD" commit-interval=1h idle=off
    quietly dcdctl set vda policy=lru
    quietly dcdctl drain vda
    commits=$(status_of commits)
    put_noise "$NBD"
    expect_status commits "$commits"
    kill -KILL "$(status_of pid)"
    holds_noise "$NBD" || fail "a write that was answered died with the server"
    expect_status restarts 1 vda
    expect_status policy lru "${NBD}p1"
    ! holds_noise /dev/vda || fail "the cache was not dirty"
    quietly dcdctl drain "$NBD"
    holds_noise /dev/vda || fail "the drain left the data disk incomplete"
}

serve_two_disks() {
    dcd_attach "${small[@]}"
    local first=$NBD
    expect_queue logical_block_size 512
    expect_queue scheduler '*\[none\]*'
    expect_bypass 256
    keep_others_out vda
    refuse_while_in_use

    dcd_attach large
    expect_queue logical_block_size 4096
    if [[ $transport == nbd ]]; then
        expect_queue max_sectors_kb 2048
    else
        expect_queue max_sectors_kb 1024
    fi
    expect_refusal "already attached, as $NBD" dcdctl attach large
    expect_list "large *$NBD */dev/vdc * ok *vda *$first */dev/vda * ok "
    mount_with_note "$NBD"
    expect_refusal "mounted*unmount it" dcdctl detach large

    NBD=$first keep_what_was_answered
    keep_others_out vda
    expect_status restarts 0 large
    quietly dcdctl restart large
    NBD=$first dcd_detach
    [[ ! -e ${first}p1 ]] || fail "a partition outlived its disk"
    expect_refusal "not a disk that dcd has attached" dcdctl detach "$first"
    umount /mnt
    quietly dcdctl detach large
    check_file_system ext4 /dev/vdc
}

serve_read_only() {
    local before
    before=$(writes_to vda vdb)
    dcd_attach "${small[@]}" read-only=true
    kill -KILL "$(status_of pid)"
    holds_noise "$NBD" || fail "the read-only disk holds something else"
    [[ $(blockdev --getro "$NBD") == 1 ]] || fail "the kernel takes the disk for writable"
    dcd_detach
    [[ $(writes_to vda vdb) == "$before" ]] || fail "a read-only disk wrote to a device"
}

# fail_without_buffer COMMAND...: the command does something to the buffer's file.
fail_without_buffer() {
    local server
    dcd_attach large
    mount_with_note "$NBD"
    server=$(status_of pid)
    kill -STOP "$server"
    "$@" /run/dcd/large/handover
    kill -KILL "$server"
    write_fails || fail "the disk went on without the buffer, after $*"
    expect_failed large "may be lost"
}

garble() {
    dd if=/dev/urandom "of=$1" bs=4K count=1 conv=notrunc status=none
}

lose_the_buffer() {
    fail_without_buffer garble
    expect_error "has failed*may be lost*is detached now" dcdctl detach "$NBD"
    expect_nothing_left
    expect_note large
}

# To this dcdctl, another with a folder of its own is a stranger.
as_stranger() {
    DCD_RUN_DIR=/run/stranger dcdctl "$@"
}

take_device() {
    if [[ $transport == nbd ]]; then
        serve_remote /dev/vda
        quietly nbd-client -unix /run/remote.sock "$NBD"
    else
        [[ $(as_stranger attach "${small[@]}" transport=ublk) == "$NBD" ]] ||
            fail "the number of $NBD was not reused"
    fi
}

give_device_back() {
    if [[ $transport == nbd ]]; then
        quietly nbd-client -d "$NBD"
        stop_remote
    else
        quietly as_stranger detach "$NBD"
    fi
}

# There is no ublk tool here, so a stranger is told that the device is left over from its own disk.
remove_behind_its_back() {
    if [[ $transport == nbd ]]; then
        quietly nbd-client -d "$NBD"
    else
        mkdir -p /run/stranger/large
        cp /run/dcd/large/{supervisor,options,ublk.mark} /run/stranger/large
        expect_error "had lost its server" as_stranger detach large
    fi
}

# expect_stranger_alone COMMAND...: somebody else takes $NBD, and keeps it through the command.
expect_stranger_alone() {
    wait_until nbd_is_detached
    take_device
    "$@"
    holds_noise "$NBD" || fail "another's device was disturbed by $*"
    give_device_back
}

detach_failed_disk() {
    expect_error "has failed" dcdctl detach large
    expect_refusal "not a disk that dcd has attached" dcdctl detach "$NBD"
}

# The supervisor wakes to a dead server, and to a device that is no longer its own.
wake_supervisor() {
    kill -CONT "${stopped[@]}"
    wait_until test ! -e /run/dcd/large
}

leave_a_reused_number_alone() {
    fail_without_buffer rm
    expect_stranger_alone detach_failed_disk

    dcd_attach large
    mapfile -t stopped < <(supervisors)
    kill -STOP "${stopped[@]}"
    remove_behind_its_back
    expect_stranger_alone wake_supervisor
}

remote_is_stopping() {
    [[ $(dcdctl status --json remote) == *'"stopping": true'* ]]
}

interrupt_the_drain() {
    local detach status=0
    kill -STOP "$remote_server"
    # A shell has its background jobs ignore SIGINT.
    env --default-signal=INT dcdctl detach "$NBD" 2>/run/message &
    detach=$!
    wait_until remote_is_stopping
    kill -INT "$detach"
    wait_until grep -q "on-exit is now keep" /run/message
    kill -CONT "$remote_server"
    wait "$detach" || status=$?
    ((status == 130)) || fail "an interrupted detach ended with status $status: $(</run/message)"
    [[ $(</run/message) == *"stays safe in the cache" ]] || fail "it said: $(</run/message)"
}

fail_the_drain() {
    local output
    touch /run/refuse
    ! output=$(dcdctl detach "$NBD" 2>&1) || fail "detach hid a failed drain: $output"
    [[ $output == *"offset $((40 << 20))"* ]] || fail "detach does not say what is left: $output"
    rm /run/refuse
    ! holds_noise /dev/vda || fail "the data disk took the writes"
}

keep_what_was_not_drained() {
    local mishap alone
    serve_remote /dev/vda --filter=error error-pwrite-rate=1 error-pwrite-file=/run/refuse
    find_traces
    alone=$traces
    quietly dcdctl format --force "${remote[@]}"
    dcd_attach "${remote[@]}"
    expect_refusal "already attached, as $NBD" dcdctl attach "data=$REMOTE" cache=/dev/vdd
    put_noise "$NBD"
    for mishap in fail_the_drain interrupt_the_drain; do
        "$mishap"
        wait_until traces_are "$alone"
        dcd_attach "${remote[@]}"
        holds_noise "$NBD" || fail "$mishap lost data"
    done
    dcd_detach
    stop_remote
    holds_noise /dev/vda || fail "detach left the data disk incomplete"
}

mkdir /etc/dcd
printf '%s\n' data=/dev/vdc cache=/dev/vdd bypass=2M "transport=$transport" >/etc/dcd/large.conf
# The build folder may be closed to other users.
install /build/dcdctl /run
quietly dcdctl format config=/etc/dcd/large.conf

for ((round = 0; round < ${rounds:?}; round++)); do
    quietly dcdctl format --force "${small[@]}"
    for part in refuse_to_start serve_two_disks serve_read_only lose_the_buffer \
        leave_a_reused_number_alone keep_what_was_not_drained; do
        "$part"
        expect_nothing_left
        echo "passed: ${part//_/ }"
    done
done

# The host's modules, which the guest sees, may be of the very same release.
mount -t tmpfs none /usr/lib/modules 2>/dev/null || [[ ! -e /usr/lib/modules ]]
[[ ! -e /sys/module/ublk_drv ]] || wait_until rmmod ublk_drv
expect_refusal "no ublk driver*modprobe ublk_drv*transport=nbd" dcdctl attach large transport=ublk
NBD=$(dcdctl attach large transport=auto 2>/run/message)
[[ $NBD == /dev/nbd? && $(</run/message) == *"using NBD, since the kernel has no ublk driver"* ]] ||
    fail "transport=auto gave $NBD, and said: $(</run/message)"
dcd_detach
wait_until rmmod nbd
expect_refusal "no nbd module*modprobe nbd" dcdctl attach large transport=nbd
