#!/bin/bash
# Runs every command line of the README as it is written. A block that names a device, or would
# change the system, runs in a guest; the others run in a scratch folder.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck debugfs nbdinfo
source=$PWD
build=$(realpath "$BUILD")
awk -v folder="$work" '/^```sh$/ { file = sprintf("%s/block%02d", folder, ++n); next }
    /^```/ { file = "" } file { print >file }' README.md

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

# nbdkit goes into the background, so it is asked to leave word of its process.
cat >"$checkout/nbdkit" <<END
#!/bin/bash
file=$(printf %q "$work")/server.\$\$
$(command -v nbdkit) -P "\$file" "\$@" || exit
for _ in {1..600}; do [[ -s \$file ]] && exit; sleep 0.1; done
END
chmod +x "$checkout/nbdkit"

stop_servers() {
    local file
    for file in "$work"/server.*; do
        [[ -f $file ]] || continue
        kill "$(<"$file")" 2>/dev/null || true
        rm "$file"
    done
}
trap 'stop_servers; guest_cleanup' EXIT

: >"$work/for_guest"
for block in "$work"/block*; do
    if grep -qE '/dev/|/etc/|sudo|install|systemctl|mount /|modprobe' <(sed 's/#.*//' "$block"); then
        cat "$block" >>"$work/for_guest"
    else
        PATH=$checkout:$PATH env --chdir="$checkout" bash -exo pipefail "$block" ||
            fail "a line of the README failed"
    fi
done
stop_servers

guest_disk data 64M
guest_disk cache 16M
mkdir "$work/tree"
mkfs.ext4 -qF "$work/data.img"
cp README.md "$work/tree"
guest_run inside/readme.sh
check_ext4_holds "$work/data.img" tree "$work/tree"
