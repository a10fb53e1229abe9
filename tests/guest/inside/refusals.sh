# shellcheck shell=bash source=tests/guest/inside/common.sh
# What the scripts about refusals and failed devices begin with.
. /source/tests/guest/inside/common.sh

# Leaves the disks' folders, the connected devices and dcd's processes in $traces.
find_traces() {
    local file name
    traces=$(shopt -s nullglob && echo /run/dcd/* /sys/block/nbd*/pid /sys/class/ublk-char/*)
    for file in /proc/[0-9]*/comm; do
        read -r name 2>/dev/null <"$file" || continue
        [[ $name != dcdctl && $name != nbdkit && $name != dcd-ublk ]] || traces+=" $name"
    done
}

# A process may still be ending as its command returns.
traces_are() {
    find_traces
    [[ $traces == "$1" ]]
}

expect_nothing_left() {
    wait_until traces_are ""
}

# expect_error PATTERN COMMAND...: status 1, no output, and one message that has the pattern.
expect_error() {
    local status=0 message
    "${@:2}" >/run/output 2>/run/message || status=$?
    message=$(</run/message)
    ((status == 1)) || fail "${*:2} ended with status $status: $message"
    [[ ! -s /run/output ]] || fail "${*:2} printed: $(</run/output)"
    [[ $message == dcdctl:\ *$1* && $message != *$'\n'* ]] ||
        fail "${*:2} should say '$1' on one line, and said: $message"
}

# expect_refusal PATTERN COMMAND...: such an error, which changes nothing.
expect_refusal() {
    find_traces
    local before=$traces
    expect_error "$@"
    wait_until traces_are "$before"
}

# expect_list PATTERN
expect_list() {
    [[ $(dcdctl list) == *$1* ]] || fail "wanted '$1' in: $(dcdctl list)"
}

# mount_with_note DEVICE: a new file system, with a file that has been flushed.
mount_with_note() {
    make_file_system ext4 "$1"
    mount "$1" /mnt
    echo flushed >/mnt/note
    sync -f /mnt
}

write_fails() {
    ! dd if=/dev/zero of=/mnt/late bs=4K count=1 conv=fsync status=none 2>/dev/null
}

# expect_failed NAME PATTERN: the cause is in the list, and no restart hides it.
expect_failed() {
    expect_list "$1 * failed *$1 has failed: *$2"
    expect_error "has failed: *$2" dcdctl restart "$1"
    umount /mnt
}

# expect_note ARGUMENT...: the disk can be attached again, as after a power cut.
expect_note() {
    dcd_attach "$@"
    mount "$NBD" /mnt
    [[ $(</mnt/note) == flushed ]] || fail "a flushed file was lost"
    umount /mnt
    check_file_system ext4 "$NBD"
    dcd_detach
}
