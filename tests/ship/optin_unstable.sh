#!/bin/bash
# Builds in Debian's unstable suite, with its compiler, C library and nbdkit, and runs the unit and
# NBD tests there. DCD_DEBIAN_ROOT names a folder in which to keep that system for the next run.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need debootstrap unshare git
[[ $EUID == 0 ]] || skip "it needs root"
unshare --mount true || skip "no mount namespace can be made"

root=${DCD_DEBIAN_ROOT:-$work/root}
if [[ ! -x $root/usr/bin/apt-get ]]; then
    debootstrap --variant=minbase unstable "$root" >"$work/log" 2>&1 ||
        skip "debootstrap failed: $(tail -n 1 "$work/log")"
fi
# No package may start a server.
printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
chmod +x "$root/usr/sbin/policy-rc.d"
mkdir -p "$root/dcd"
git ls-files -z | tar --null -T - -c | tar -x -C "$root/dcd"

# The mounts end with the namespace, so removing the folder cannot reach through them.
unshare --mount bash -es "$root" <<'END'
for folder in proc sys dev; do
    mount --rbind "/$folder" "$1/$folder"
done
exec chroot "$1" env -u BUILD -u DCD_TEST_LONG -u TMPDIR LC_ALL=C.UTF-8 bash -ec '
    cd /dcd
    scripts/install-deps.sh build
    DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends libcmocka-dev \
        btrfs-progs e2fsprogs fdisk fio gnutls-bin jq procps qemu-utils strace tmux xfsprogs
    echo "Result: $(ldd --version | head -n 1), $(nbdkit --version)"
    make --silent -j2 CFLAGS="-O2 -g -Werror"
    scripts/test.sh --no-install --pass plain tests/unit/ tests/nbd/' </dev/null
END
