#!/bin/bash
# Usage: writeboost.sh FOLDER
# Builds dm-writeboost.ko, which is not part of Linux, for the kernel that prepare.sh left in FOLDER.
set -euo pipefail
# shellcheck source=tests/guest/packages.sh
. "$(dirname "$0")/../packages.sh"

folder=$(realpath "$1")
[[ ! $folder/dm-writeboost.ko -nt $folder/vmlinuz ]] || exit 0

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unpack_kernel "$scratch" headers
unpack_packages "$scratch/module" dm-writeboost-dkms
headers=$scratch/usr/src/linux-headers-$(<"$folder/release")
if [[ ! -d $headers ]]; then
    echo "apt now has a newer kernel than the guest's; remove $folder" >&2
    exit 1
fi

# Debian's headers expect to be installed.
sed -i "s|/usr/src/|$scratch&|" "$headers/Makefile"
sources=$(echo "$scratch"/module/usr/src/dm-writeboost-*)
env -u MAKEFLAGS make -s -j "$(nproc)" -C "$headers" "M=$sources" modules
strip --strip-debug -o "$folder/dm-writeboost.ko" "$sources/dm-writeboost.ko"
