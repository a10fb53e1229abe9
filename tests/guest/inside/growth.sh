# shellcheck shell=bash
# Events for change.sh in which $DATA, the second partition of /dev/vda, becomes larger.

FIRST_MIB=320
STEP_MIB=48

set_data_size() {
    data_mib=$1
    resizepart /dev/vda 2 $((data_mib * 2048))
}

enlarge() {
    set_data_size $((data_mib + STEP_MIB))
}

expect_device_mib() {
    local bytes
    bytes=$(blockdev --getsize64 "$NBD")
    ((bytes == $1 << 20)) || fail "$NBD has $bytes bytes, not $1 MiB, at ${event:?}"
    quietly dd "if=$NBD" of=/dev/null bs=4K skip=$((bytes / 4096 - 1)) iflag=direct
}

device_can_grow() {
    [[ ${transport:?} == nbd ]] || sort -CV <(echo 6.16 && uname -r)
}

grow_file_system() {
    local before
    before=$(stat -fc %b /mnt)
    case ${type:?} in
    ext4) quietly resize2fs "$NBD" ;;
    xfs) quietly xfs_growfs /mnt ;;
    esac
    (($(stat -fc %b /mnt) > before)) || fail "the file system did not grow at $event"
}

# take_up_size DISK: updates $device_mib.
take_up_size() {
    if device_can_grow; then
        expect_output "Grew $NBD by $STEP_MIB.0 MiB, to $data_mib MiB.*resize2fs" dcdctl grow "$1"
        device_mib=$data_mib
        grow_file_system
        expect_output "Nothing changed" dcdctl grow "$1"
    else
        expect_error "Linux 6.16*$NBD goes on*attach it again" dcdctl grow "$1"
    fi
    expect_device_mib "$device_mib"
}

grow() {
    enlarge
    under_load take_up_size "$NBD"
    expect_new_servers 0
}

# The new server finds a larger disk than the kernel knows of.
grow_after_kill() {
    enlarge
    kill_server
    expect_device_mib "$device_mib"
    under_load take_up_size "$NAME"
    expect_new_servers 0
}

server_has_grown() {
    [[ $(dcdctl status --json "$NBD") == *" $((data_mib << 20)),"* ]]
}

# The order dies with the supervisor, which never got to read it.
break_off_growth() {
    kill -STOP "${supervisor:?}"
    dcdctl grow "$NBD" &>/dev/null &
    wait_until server_has_grown
    kill -KILL $! "$supervisor"
    wait $! 2>/dev/null || true
    wait_until test ! -e "/proc/$supervisor"
}

grow_twice() {
    enlarge
    find_supervisors
    under_load break_off_growth
    expect_device_mib "$device_mib"
    under_load take_up_size "/run/dcd/$NAME/control"
    expect_new_servers 0
}

# Each moves the kernel to a new connection, in the midst of requests.
grow_in_small_steps() {
    local last=$((data_mib + 16))
    device_can_grow || return 0
    load work
    while ((data_mib < last)); do
        set_data_size $((data_mib + 1))
        expect_output "Grew $NBD by 1.00 MiB" dcdctl grow "$NBD"
    done
    load work
    load rest
    device_mib=$data_mib
    expect_device_mib "$device_mib"
    expect_new_servers 0
}

kill_in_growth() {
    local interrupted=0 round
    device_can_grow || return 0
    for ((round = 0; interrupted < KILLS_IN_COMMAND; round++)); do
        ((round < MOST_ROUNDS)) || fail "only $interrupted kills came during a grow"
        set_data_size $((data_mib + 1))
        under_load kill_in_command grow "$NBD"
        expect_new_servers 1
        quietly dcdctl grow "$NBD"
        device_mib=$data_mib
        expect_device_mib "$device_mib"
    done
}

# With no supervisor, nobody can give the kernel a new connection.
grow_by_hand() {
    local event=grow_by_hand
    NBD=/dev/nbd0
    set_data_size "$FIRST_MIB"
    dcd_start "data=$DATA" cache=none control=/run/control
    enlarge
    expect_output "Grew the disk by*connect again" dcdctl grow /run/control
    expect_device_mib "$FIRST_MIB"
    quietly nbd-client -d "$NBD"
    wait_until nbd_is_detached
    quietly nbd-client -unix "$SOCKET" "$NBD"
    expect_device_mib "$data_mib"
    dcd_stop
}
