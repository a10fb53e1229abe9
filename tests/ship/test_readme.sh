#!/bin/bash
# Runs the command lines of the README, and the by-hand ones of docs/operations.md, as they are
# written: twice, and again after the server was killed. A block that names a device, or would change
# the system, runs in a guest; the others run in a scratch folder.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck debugfs nbdcopy qemu-nbd qemu-img
source=$PWD
build=$(realpath "$BUILD")

# take_blocks NAME: the shell blocks of its input become $work/NAME.1, $work/NAME.2 and so on.
take_blocks() {
    awk -v stem="$work/$1" '/^```sh$/ { file = stem "." ++n; next }
        /^```/ { file = "" } file { print >file }'
}

# section TITLE
section() {
    awk -v title="$1" '/^##+ / { inside = substr($0, index($0, " ") + 1) == title } inside' \
        docs/operations.md
}

take_blocks readme <README.md
section "With nbdkit and nbd-client" | take_blocks by-hand
section "The server's socket" | take_blocks fixed-name
section "A qcow2 image" | sed "s|/fast/||; s/=4G/=16M/; s| dcd '| build/nbdkit-dcd-plugin.so '|" |
    take_blocks qcow2

# The folder stands in for a checkout. Two scripts would never return, so they get a flag.
checkout=$work/checkout
mkdir -p "$checkout/scripts"
ln -s "$build" "$checkout/build"
stand_in() {
    printf '#!/bin/bash\ncd %q && PATH=%q BUILD=%q exec %s "$@"\n' \
        "$source" "$PATH" "$BUILD" "$2" >"$checkout/$1"
    chmod +x "$checkout/$1"
}
stand_in scripts/quickstart.sh 'scripts/quickstart.sh --check'
stand_in scripts/test.sh 'scripts/test.sh --list'
stand_in make 'make --silent'

# With $KILL_SERVER set, the server is killed once its client has written.
cat >"$checkout/nbdkit" <<END
#!/bin/bash
exec $(command -v nbdkit) -P server.pid "\$@"
END
cat >"$checkout/nbdcopy" <<END
#!/bin/bash
$(command -v nbdcopy) --flush "\$@" || exit
[[ -z \${KILL_SERVER:-} ]] || kill -KILL "\$(<server.pid)"
END
# In place of a virtual machine, this adds a sector to what the disk holds.
cat >"$checkout/qemu-system-x86_64" <<'END'
#!/bin/bash
uri=${4#file=}
printf '%511s\n' ran >>runs
nbdcopy runs "${uri%%,*}"
END
chmod +x "$checkout"/{nbdkit,nbdcopy,qemu-system-x86_64}

run() {
    PATH=$checkout:$build:$PATH env --chdir="$checkout" bash -exo pipefail "$work/$1"
}

must_run() {
    local block
    for block in "$@"; do
        run "$block" || fail "a line of this block failed: $(<"$work/$block")"
    done
}

stop_qemu_nbd() {
    flock --nonblock "$checkout/vm.lock" true || kill -KILL "$(<"$checkout/vm.pid")"
    flock "$checkout/vm.lock" true
}
trap 'stop_qemu_nbd; guest_cleanup' EXIT

for_guest=()
for block in "$work"/readme.*; do
    if sed 's/#.*//' "$block" | grep -E '/dev/(sd|nvme|nbd)|/etc/|mount|sudo|install|systemctl' >/dev/null; then
        for_guest+=("${block##*/}")
        continue
    fi
    must_run "${block##*/}" "${block##*/}"
    if grep -q nbdkit "$block"; then
        ! KILL_SERVER=1 run "${block##*/}" || fail "the server was not killed"
        must_run "${block##*/}"
    fi
done
((${#for_guest[@]} == 3)) || fail "the guest expects a block each to format, start and stop"

qemu-img create -q -f qcow2 "$checkout/vm.qcow2" 64M
must_run qcow2.{1,2,3} qcow2.{1,2}
! run qcow2.1 || fail "a second qemu-nbd started beside the first"
KILL_SERVER=1 must_run qcow2.3
must_run qcow2.1
stop_qemu_nbd
must_run qcow2.{1,3}
qemu-img check -q "$checkout/vm.qcow2"
qemu-img convert -O raw "$checkout/vm.qcow2" "$work/vm.img"
cmp -n 1536 "$work/vm.img" <(printf '%511s\n' ran ran ran) || fail "the image lacks what was written"

guest_disk data 64M
guest_disk cache 16M
mkdir "$work/tree"
mkfs.ext4 -qF "$work/data.img"
cp README.md "$work/tree"
guest_run inside/readme.sh "readme_format=${for_guest[0]}" "readme_start=${for_guest[1]}" \
    "readme_stop=${for_guest[2]}"
check_ext4_holds "$work/data.img" tree "$work/tree"
