# shellcheck shell=bash
# Runs a script under a real kernel, in QEMU, with no network. Source this from the repository's
# root, then call guest_setup, guest_disk for each disk, and guest_run.
#
# The guest runs the host's programs. It sees /usr, the repository as /source and the build folder
# as /build, all read-only, and can write to $work as /work. Its disks are /dev/vda, /dev/vdb and
# so on. Its script begins by sourcing inside/common.sh.
set -euo pipefail
# shellcheck source=tests/verdict.sh
. tests/verdict.sh

BUILD=${BUILD:-build}
PATH=$PATH:/usr/sbin:/sbin
# TRANSPORT=ublk has the guest attach its disks that way.
: "${TRANSPORT:=nbd}"
[[ $TRANSPORT =~ ^(nbd|ublk)$ ]] || fail "TRANSPORT is '$TRANSPORT'; give nbd or ublk"
# Debian 12's usual kernel has no ublk.
if [[ $TRANSPORT == ublk && -z ${GUEST_LINUX+given} && $(apt-cache show linux-image-6.12-amd64 2>/dev/null) ]]; then
    export GUEST_LINUX=6.12
fi
# GUEST_LINUX=6.12 takes that series of the distribution's kernels in place of its usual one.
guest_kernel=$BUILD/guest${GUEST_LINUX:+-$GUEST_LINUX}

# A caller may change these before guest_run.
guest_cpus=1 # emulated processors waste a busy host's time by spinning for each other
guest_memory_mib=768
guest_limit_seconds=600
guest_modules="nbd ublk_drv ext4"
guest_skips_idle_time=false # if true, minutes of waiting pass in moments
guest_instruction_shift=2   # and then an instruction takes 2 to this power of nanoseconds

guest_drives=()

# guest_setup PROGRAM...: skips unless a guest can run with these programs, and makes $work.
guest_setup() {
    local program reason status=0
    [[ -z ${DCD_TEST_SANITIZED:-} ]] || skip "a sanitized build is too slow under emulation"
    [[ $(uname -m) == x86_64 ]] || skip "the guest runs the host's programs, which must be x86-64"
    [[ -L /lib ]] || skip "the guest needs a host whose /lib and /bin are links into /usr"
    for program in qemu-system-x86_64 busybox cpio depmod apt-get nbdkit nbd-client nbdinfo pgrep "$@"; do
        command -v "$program" >/dev/null || skip "$program is missing; run scripts/install-deps.sh"
    done
    ! ldd "$(command -v busybox)" &>/dev/null || skip "busybox is not static; install busybox-static"
    [[ -e $BUILD/nbdkit-dcd-plugin.so && -e $BUILD/dcdctl ]] || fail "dcd is not built; run make"

    reason=$(tests/guest/prepare.sh "$guest_kernel" 2>&1) || status=$?
    ((status != 77)) || skip "no kernel for the guest: $reason"
    ((status == 0)) || fail "cannot prepare the guest's kernel: $reason"
    [[ $TRANSPORT == nbd ]] || guest_has_ublk ||
        skip "the guest's Linux $(<"$guest_kernel/release") is older than 6.12, or has no ublk"

    work=$(mktemp -d -t dcd-guest.XXXXXX)
    trap guest_cleanup EXIT
}

guest_has_ublk() {
    [[ -e $guest_kernel/has-ublk ]] && sort -CV <(echo 6.12 && cat "$guest_kernel/release")
}

guest_cleanup() {
    [[ -z ${GUEST_CONSOLE:-} ]] || cp "$work/console.log" "$GUEST_CONSOLE" || true
    rm -rf "$work"
}

# guest_attach FILE [QEMU_DRIVE_OPTIONS [SECTOR_BYTES]]: the file becomes the guest's next disk.
guest_attach() {
    local id=disk${#guest_drives[@]} sector=${3:-512}
    guest_drives+=(-drive "file=${1//,/,,},format=raw,if=none,id=$id,werror=report,rerror=report,${2:-}"
        -device "virtio-blk-pci,drive=$id,logical_block_size=$sector,physical_block_size=$sector")
}

# guest_disk NAME SIZE [SECTOR_BYTES]: the next disk is a new, empty $work/NAME.img.
guest_disk() {
    truncate -s "$2" "$work/$1.img"
    # The host stays up, so what it has not yet flushed is as good as on a disk.
    guest_attach "$work/$1.img" cache=unsafe,discard=unmap "${3:-}"
}

# guest_boots_with ACCELERATOR: given no root file system, a kernel that runs panics and ends QEMU.
guest_boots_with() {
    timeout --foreground -k 2 20 qemu-system-x86_64 -accel "$1" -cpu max -m 256 -nodefaults \
        -nic none -display none -no-reboot -serial stdio -kernel "$guest_kernel/vmlinuz" \
        -append "console=ttyS0 quiet panic=-1" </dev/null 2>&1 | grep 'Kernel panic' >/dev/null
}

# Inside a virtual machine, /dev/kvm may open and yet hang an ordinary kernel before its first line.
guest_accelerator() {
    if [[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo && guest_boots_with kvm; then
        echo kvm
    else
        echo tcg
    fi
}

# guest_run SCRIPT [NAME=VALUE...]: SCRIPT is relative to tests/guest, and gets those variables.
guest_run() {
    local script=$1 share folder shares=() processor shortcuts=
    shift
    if $guest_skips_idle_time; then
        # The clock counts instructions, and with erms or fsrm a copy would take one for each byte.
        processor=(-accel tcg -icount "shift=$guest_instruction_shift,sleep=off" -cpu "max,-erms,-fsrm,-la57")
    else
        processor=(-accel "$(guest_accelerator)" -cpu max)
        # The guest has nothing to guard, and emulating its guards takes a tenth of the time.
        shortcuts="mitigations=off init_on_alloc=0"
    fi
    for share in usr=/usr "source=$PWD" "build=$(realpath "$BUILD")" "work=$work"; do
        folder=${share#*=}
        share="local,path=${folder//,/,,},mount_tag=${share%%=*},security_model=none,multidevs=remap"
        [[ $folder == "$work" ]] || share+=,readonly=on
        shares+=(-virtfs "$share")
    done
    printf '%s\n' "transport=$TRANSPORT" "kernel=/build/${guest_kernel##*/}/vmlinuz" "$@" >"$work/variables"
    rm -f "$work/status"

    # A panic, which a task stuck for two minutes also causes, lists all tasks and ends QEMU.
    timeout --foreground -k 10 "$guest_limit_seconds" qemu-system-x86_64 \
        "${processor[@]}" -smp "$guest_cpus" -m "$guest_memory_mib" \
        -nodefaults -nic none -display none -no-reboot \
        -serial "file:$work/console.log" -serial stdio "${shares[@]}" "${guest_drives[@]}" \
        -kernel "$guest_kernel/vmlinuz" -initrd "$guest_kernel/initramfs" \
        -append "console=ttyS0 quiet panic=-1 panic_print=1 sysctl.kernel.hung_task_panic=1 \
            no_timer_check cryptomgr.notests norandmaps tsc=reliable $shortcuts \
            modules=\"$guest_modules\" script=$script" </dev/null ||
        guest_failed "QEMU failed, or ran for more than $guest_limit_seconds s"
    [[ -e $work/status ]] || guest_failed "the guest stopped before $script ended"
    [[ $(<"$work/status") == 0 ]] || guest_failed "$script failed in the guest"
}

# After a panic: a line for each task that was blocked or running, with its calls, innermost first.
guest_busy_tasks() {
    awk '{ sub(/^\[[ 0-9.]*\] /, "") }
        /^task:/ { task = / state:[DR] / ? $1 " " $2 : "" }
        task && /^ [a-zA-Z_].*\+0x/ && !/schedule/ { sub(/\+0x.*/, ""); task = task $0 }
        task && /<\/TASK>/ { print task; task = "" }' "$work/console.log" |
        cut -d ' ' -f 1-14 | sort | uniq -c
}

guest_failed() {
    echo "The guest's console ended with:"
    sed '/Kernel panic/q' "$work/console.log" | tail -n 60
    guest_busy_tasks
    fail "$1"
}

# check_ext4_holds IMAGE FOLDER ORIGINAL: the image needs neither repair nor journal replay, and
# its /FOLDER equals the host's folder ORIGINAL.
check_ext4_holds() {
    local image=$1 folder=$2 original=$3 header
    header=$(dumpe2fs -h "$image" 2>&1) || fail "the data disk holds no file system: $header"
    [[ $header != *needs_recovery* ]] || fail "the file system was not unmounted"
    e2fsck -fn "$image" >"$work/fsck.log" 2>&1 || fail "e2fsck: $(<"$work/fsck.log")"
    mkdir "$work/found"
    debugfs -R "rdump /$folder \"$work/found\"" "$image" 2>/dev/null
    diff -r --no-dereference "$original" "$work/found/$folder" || fail "/$folder differs"
    rm -rf "$work/found"
}

# For inside/events.sh.
make_load() {
    "${CC:-cc}" -O2 -D_GNU_SOURCE -Iinclude -Isrc -pthread -o "$work/load" tests/guest/load.c
}

# Makes $work/tree of the project's sources and a file large enough to bypass the cache. The guest
# takes it from $work/tree.tar, since opening each of the host's files would be slow.
make_source_tree() {
    mkdir "$work/tree"
    cp -R Makefile include src tests "$BUILD/dcdctl" "$work/tree"
    tar -C "$work/tree" -cf "$work/tree.tar" .
}
