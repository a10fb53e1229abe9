# shellcheck shell=bash
# For scripts that boot systemd, and for the services that then do the testing.

# Lays /work/installed over the host's /usr, and makes that writable.
lay_out_system() {
    mkdir -p /layer/{upper,work} /etc/{dcd,modprobe.d,systemd/system/multi-user.target.wants}
    [[ ! -d /work/installed ]] || cp -R /work/installed/usr/. /layer/upper
    mount -t overlay -o lowerdir=/usr,upperdir=/layer/upper,workdir=/layer/work usr /usr
}

# write_config NAME LINE...
write_config() {
    printf '%s\n' "${@:2}" "transport=${transport:?}" >"/etc/dcd/$1.conf"
}

# boot_and_run SCRIPT: becomes systemd, which runs the script once all is mounted, and then shuts down.
boot_and_run() {
    local unit
    cat >/etc/systemd/system/test.service <<END
[Unit]
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /source/tests/guest/inside/$1
END
    ln -s ../test.service /etc/systemd/system/multi-user.target.wants
    # A failed mount would otherwise wait for a person.
    mkdir /etc/systemd/system/emergency.service.d
    printf '[Service]\nExecStart=\nExecStart=systemctl poweroff\n' \
        >/etc/systemd/system/emergency.service.d/stop.conf
    printf '[Journal]\nForwardToConsole=yes\n' >/etc/systemd/journald.conf
    # Emulation on a busy host can outlast the usual wait for a device.
    printf '%s\n' '[Manager]' Default{TimeoutStart,DeviceTimeout}Sec=10min >/etc/systemd/system.conf
    # The module is loaded already, and there is no tree of modules for modprobe to search.
    echo 'install nbd /bin/true' >/etc/modprobe.d/nbd.conf
    systemd-id128 new >/etc/machine-id
    for unit in getty.target ldconfig.service systemd-{hwdb-update,journal-catalog-update,logind}.service; do
        ln -s /dev/null "/etc/systemd/system/$unit"
    done
    exec /lib/systemd/systemd --unit=multi-user.target --show-status=no
}

# udev_property DEVICE NAME
udev_property() {
    udevadm info --query=property "$1" | sed -n "s/^$2=//p"
}

# expect_hidden DEVICE NAME: it lies in the data disk of NAME, and systemd can still wait for it.
expect_hidden() {
    local facts wanted
    facts=$(udevadm info --query=property "$1")$'\n'
    for wanted in "DCD_DATA_OF=$2" ID_FS_TYPE=dcd_member UDISKS_IGNORE=1; do
        [[ $facts == *$'\n'$wanted$'\n'* ]] || fail "$1 lacks $wanted: $facts"
    done
    ! grep -E '^(ID_FS_(UUID|LABEL)[A-Z_]*=.|ID_BTRFS_READY=|SYSTEMD_READY=0)' <<<"$facts" ||
        fail "$1 is not hidden as it should be"
}

# expect_link LINK DEVICE|nothing: the link is under /dev/disk.
expect_link() {
    local found wanted=$2
    found=$(realpath -qe "/dev/disk/$1") || found=nothing
    [[ $wanted == nothing ]] || wanted=$(realpath -e "$wanted")
    [[ $found == "$wanted" ]] || fail "$1 leads to $found, not to $wanted"
}

# expect_mounted FOLDER DEVICE
expect_mounted() {
    local source
    [[ $(realpath "$2") == /dev/$transport* ]] || fail "$2 does not use $transport"
    source=$(findmnt -no SOURCE "$1") || fail "$1 is not mounted"
    [[ $source -ef $2 ]] || fail "$1 is mounted from $source, not from $2"
}

# expect_dirty NAME: only a drain can now complete the data disk.
expect_dirty() {
    dcdctl status --json "/run/dcd/$1/control" | jq -e '.dirty_bytes > 0' >/dev/null ||
        fail "there is nothing to drain for $1"
}
