#!/bin/bash
# Installs what is missing on Debian and Ubuntu, and lists it elsewhere.
set -euo pipefail
cd "$(dirname "$0")/.."

usage() {
    cat <<'END'
Usage: scripts/install-deps.sh [--list] [GROUP...]
Installs the packages that are missing. It needs root, or sudo, only if some are.

Groups:
  build   to build dcd, serve a disk and attach it (always included)
  test    for scripts/test.sh (the default)
  lint    for make lint
  long    for the opt-in tests of scripts/test.sh --long
  bench   for make bench and make bench-peers
  package for make deb

  --list  only name what is missing; the status is 1 if anything is
END
}

# The groups, Debian's name, and how other systems show it: a command, NAME.pc or NAME.h.
# A package with a '?' is wanted only where Debian or Ubuntu has it for this release and processor.
table() {
    cat <<'END'
build gcc gcc
build make make
build libc6-dev stdio.h
build pkg-config pkg-config
build nbdkit nbdkit
build nbdkit-plugin-dev nbdkit.pc
build liburing-dev liburing.pc
build libev-dev ev.h
build libnbd-dev libnbd.pc
build libblkid-dev blkid.pc
build libisal-dev? libisal.pc
build libjansson-dev jansson.pc
build zlib1g-dev zlib.pc
build libncurses-dev ncursesw.pc
build libnl-genl-3-dev libnl-genl-3.0.pc
build libnbd-bin nbdcopy
build nbd-client nbd-client
test,lint libcmocka-dev cmocka.pc
test,lint,bench libfuse3-dev fuse3.pc
test,lint clang clang
test libclang-rt-dev? clang
test,bench jq jq
test,bench fio fio
test strace strace
test procps ps
test tmux tmux
test gnutls-bin psktool
test qemu-utils qemu-img
test mount losetup
test,bench fdisk sfdisk
test,bench e2fsprogs mkfs.ext4
test xfsprogs mkfs.xfs
test btrfs-progs mkfs.btrfs
test,bench sqlite3 sqlite3
test,bench qemu-system-x86 qemu-system-x86_64
test,bench busybox-static busybox
test,bench cpio cpio
test,bench kmod depmod
test,bench xz-utils xz
test,bench zstd zstd
test git git
test man-db man
test systemd systemd-analyze
test,package build-essential g++
test,package debhelper dh
test lintian lintian
test musl-tools musl-gcc
lint clang-format clang-format
lint clang-tidy clang-tidy
lint cppcheck cppcheck
lint shellcheck shellcheck
lint flake8 flake8
lint mypy mypy
long debootstrap debootstrap
long udev udevadm
long ceph-mon ceph-mon
long ceph-osd ceph-osd
long ceph-common rbd
long qemu-block-extra qemu-nbd
bench fuse3 fusermount3
bench fsmark fs_mark
bench python3 python3
bench bcache-tools make-bcache
bench dmsetup dmsetup
END
}

wanted() {
    local group
    for group in "${groups[@]}"; do
        [[ ,$1, == *,"$group",* ]] && return
    done
    return 1
}

has_apt() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

has_package_lists() {
    compgen -G '/var/lib/apt/lists/*_Packages*' >/dev/null
}

is_offered() {
    [[ $(apt-cache show "$1" 2>/dev/null) ]]
}

is_present() {
    local package=${1%\?} sign=$2
    if has_apt; then
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] ||
            { [[ $1 == *\? ]] && has_package_lists && ! is_offered "$package"; }
        return
    fi
    [[ $1 != *\? ]] || return 0
    case $sign in
    *.pc) pkg-config --exists "${sign%.pc}" 2>/dev/null ;;
    *.h) "${CC:-cc}" -E -include "$sign" -x c /dev/null >/dev/null 2>&1 ;;
    *) PATH=$PATH:/usr/sbin:/sbin command -v "$sign" >/dev/null ;;
    esac
}

find_missing() {
    local member_of package sign
    missing=() signs=()
    while read -r member_of package sign; do
        if wanted "$member_of" && ! is_present "$package" "$sign"; then
            missing+=("${package%\?}") signs+=("$sign")
        fi
    done < <(table)
}

list_missing() {
    local i
    echo "Missing, with the name of Debian's package:"
    for i in "${!missing[@]}"; do
        printf '  %-20s %s\n' "${signs[i]}" "${missing[i]}"
    done
}

apt_get() {
    local as_root=()
    [[ $EUID == 0 ]] || as_root=(sudo)
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -q -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 "$@" </dev/null
}

install_missing() {
    if [[ $EUID != 0 ]] && ! command -v sudo >/dev/null; then
        echo "Packages are missing, and there is no sudo. As root, run:" >&2
        echo "  apt-get install --no-install-recommends ${missing[*]}" >&2
        exit 1
    fi
    echo "Installing: ${missing[*]}"
    # One broken source among many need not stop the installation.
    apt_get update || echo "apt-get update failed; trying with the lists that there are" >&2
    find_missing
    apt_get install -y --no-install-recommends "${missing[@]}"
}

# Installing Prometheus would start a server. The tests need only its checker, so unpack that.
unpack_promtool() {
    local tools=${BUILD:-build}/tools package=prometheus
    if command -v promtool >/dev/null || [[ -x $tools/usr/bin/promtool ]]; then
        return
    fi
    is_offered promtool && package=promtool
    mkdir -p "$tools"
    (cd "$tools" && apt-get -qq download "$package" &&
        dpkg-deb --fsys-tarfile "$package"_*.deb | tar -x ./usr/bin/promtool) ||
        echo "promtool could not be fetched, so its test will be skipped" >&2
    rm -f "$tools/$package"_*.deb
}

groups=(build) only_list=false
for argument in "$@"; do
    case $argument in
    build | test | lint | long | bench | package) groups+=("$argument") ;;
    --list) only_list=true ;;
    -h | --help) usage && exit ;;
    *) echo "install-deps.sh: unknown group '$argument'" >&2 && usage >&2 && exit 2 ;;
    esac
done
((${#groups[@]} > 1)) || groups+=(test)

find_missing
if ((${#missing[@]})); then
    if $only_list || ! has_apt; then
        list_missing
        exit 1
    fi
    install_missing
fi
if wanted test && has_apt && ! $only_list; then
    # The guest tests unpack a kernel from the archive, which takes the lists too.
    if [[ $EUID == 0 ]] && ! has_package_lists; then
        apt_get update || echo "apt-get update failed, so the guest tests will be skipped" >&2
    fi
    unpack_promtool
fi
