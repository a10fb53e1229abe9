#!/bin/bash
# Usage: prepare.sh FOLDER
# Leaves the guest's vmlinux and initramfs in FOLDER, unless they are there and up to date.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=tests/guest/packages.sh
. "$here/../guest/packages.sh"

PATH=$PATH:/usr/sbin:/sbin
# It has ublk, and module/ is written for it.
GUEST_LINUX=6.12
MODULES=(virtio_pci 9pnet_virtio 9p crc32c_generic ext4 nbd ublk_drv
    bcache dm-writecache dm-cache-smq dm-writeboost modeldisk)

sources_digest() {
    cat "$here"/{prepare.sh,init,module/*} | sha256sum
}

fetch_packages() {
    unpack_kernel "$unpacked" image
    unpack_kernel "$unpacked" headers
    unpack_packages "$unpacked" dm-writeboost-dkms
    kernel=$(echo "$unpacked"/boot/vmlinuz-*)
    release=${kernel##*/vmlinuz-}
    headers=$unpacked/usr/src/linux-headers-$release
    # Debian's headers expect to be installed, and with vmlinux among them a build needs pahole.
    sed -i "s|/usr/src/|$unpacked&|" "$headers/Makefile"
    rm -f "$headers/vmlinux"
}

# build_module SOURCES [MAKE_ARGUMENT...]
build_module() {
    env -u MAKEFLAGS make -s -j "$(nproc)" -C "$headers" "M=$1" "${@:2}" modules
    cp "$1"/*.ko "$unpacked/lib/modules/$release/kernel"
}

build_modules() {
    local writeboost=("$unpacked"/usr/src/dm-writeboost-*)
    # Debian 12's dm-writeboost uses two things that Linux 6.12 has dropped.
    sed -i -e 's/i_size_read(dev->bdev->bd_inode)/bdev_nr_bytes(dev->bdev)/' \
        -e 's/blk_limits_io_opt(limits, 4096)/limits->io_opt = 4096/' \
        "${writeboost[0]}/dm-writeboost-target.c"
    build_module "${writeboost[0]}"
    cp -R "$here/module" "$scratch"
    build_module "$scratch/module" W=1 KCFLAGS=-Werror
    depmod -b "$unpacked" "$release"
}

# Copies a module and all that it needs into the initramfs, with a list of them in loading order.
add_module() {
    local file name
    modprobe -C /dev/null -d "$unpacked" -S "$release" --show-depends "$1" |
        sed -n 's/^insmod \([^ ]*\).*/\1/p' | while read -r file; do
        name=$(basename "${file%.ko*}")
        xz -dcf "$file" >"$root/modules/$name.ko"
        echo "$name"
    done >"$root/modules/$1.needs"
}

make_initramfs() {
    local name
    mkdir -p "$root"/{modules,usr,share,proc,sys,dev,tmp,mnt,run,etc}
    for name in "${MODULES[@]}"; do
        add_module "$name"
    done
    for name in bin sbin lib; do
        ln -s "usr/$name" "$root/$name"
    done
    install "$(command -v busybox)" "$here/init" "$root"
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$scratch/initramfs"
}

# An unpacked kernel boots in half the time. Other bytes follow its stream, so zstd complains.
extract_kernel() {
    local start
    start=$(LC_ALL=C grep -obUaPm1 '\x28\xb5\x2f\xfd' "$kernel" | LC_ALL=C sed -n '1s/:.*//p')
    tail -c "+$((start + 1))" "$kernel" | zstd -dq >"$scratch/vmlinux" 2>/dev/null ||
        [[ -s $scratch/vmlinux ]]
}

mkdir -p "$1"
folder=$(realpath "$1")
exec 9>"$folder/lock"
flock 9
[[ ! -e $folder/digest || $(<"$folder/digest") != "$(sources_digest)" ]] || exit 0

echo "Preparing the guest in $1"
scratch=$(mktemp -d "$folder/scratch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
unpacked=$scratch/unpacked
root=$scratch/root
fetch_packages
build_modules
make_initramfs
extract_kernel
mv "$scratch"/{vmlinux,initramfs} "$folder"
sources_digest >"$folder/digest"
