#!/bin/bash
# Usage: prepare.sh FOLDER
# Leaves vmlinuz, initramfs and release in FOLDER, and has-ublk if so, unless they are there and up to date.
# Exits with 77 if no kernel is to be had.
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=tests/guest/packages.sh
. "$here/packages.sh"

MODULES=(virtio_pci virtio_blk 9pnet_virtio 9p nbd ext4 xfs overlay btrfs raid1
    dm-cache dm-cache-smq fuse)

# Copies a module and all that it needs into the initramfs, with a list of them in loading order.
add_module() {
    local file name
    modprobe -C /dev/null -d "$unpacked" -S "$release" --show-depends "$1" |
        sed -n 's/^insmod \([^ ]*\).*/\1/p' | while read -r file; do
        name=$(basename "${file%.ko*}")
        case $file in
        *.xz) xz -dc "$file" ;;
        *.zst) zstd -dc "$file" ;;
        *) cat "$file" ;;
        esac >"$root/modules/$name.ko"
        echo "$name"
    done >"$root/modules/$1.needs"
}

folder=$1
mkdir -p "$folder"
exec 9>"$folder/lock"
flock 9
if [[ $folder/initramfs -nt $0 && $folder/initramfs -nt $here/init ]]; then
    exit 0
fi

scratch=$(mktemp -d "$(realpath "$folder")/scratch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
unpacked=$scratch/unpacked
root=$scratch/root

unpack_kernel "$unpacked" image || exit 77
# Later packages keep the kernel beside its modules.
kernel=$(find "$unpacked" -type f -name 'vmlinuz*' -print -quit)
[[ -e $unpacked/lib ]] || ln -s usr/lib "$unpacked/lib"
[[ -e $unpacked/usr/lib/modules ]] || { mkdir -p "$unpacked/usr/lib" &&
    ln -s ../../lib/modules "$unpacked/usr/lib/modules"; }
release=$(ls "$unpacked/lib/modules")
depmod -b "$unpacked" "$release"

mkdir -p "$root"/{bin,modules}
install "$(command -v busybox)" "$root/bin/busybox"
install "$here/init" "$root/init"
for module in "${MODULES[@]}"; do
    add_module "$module"
done
rm -f "$folder/has-ublk"
if add_module ublk_drv 2>/dev/null; then
    touch "$folder/has-ublk"
fi
(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$scratch/initramfs"

install -m 644 "$kernel" "$folder/vmlinuz"
echo "$release" >"$folder/release"
mv "$scratch/initramfs" "$folder/initramfs"
