#!/bin/bash
# The installed units are valid, wait for the right things, and start as they say.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need systemd-analyze systemd-escape nbdinfo mkfs.ext4 jq

prefix=$work/prefix
install_under PREFIX="$prefix"
mkdir "$work/etc" "$work/generated" "$work/run"
cp conf/examples/*.conf "$work/etc"
printf 'data="/srv/my disks/100%%.img"\r\ncache=c.img\r\n' >"$work/etc/odd.conf"
printf '%s\n' data=/dev/sdx cache=none >"$work/etc/alone.conf"
printf '%s\n' data=/dev/sdx cache=/dev/sdy mirror=/srv/ssd/m.img degraded=true >"$work/etc/lax.conf"
echo 'nonsense=1' >"$work/etc/bad.conf"
mkdir "$work/etc/failed"
cp conf/examples/files.conf "$work/etc/failed/note.conf"
DCD_CONFIG_DIR=$work/etc "$prefix/lib/systemd/system-generators/dcd-generator" "$work/generated"

units=$(ls "$work/generated")
[[ $units != *failed* && $units != *note* ]] || fail "the folder of notes was taken for a disk: $units"

dependencies_of() {
    cat "$work/generated/dcd@$1.service.d/devices.conf"
}
expect "$(dependencies_of two-disks)" 'After=dev-disk-by\x2did-ata\x2dEXAMPLE\x2dDISK.device'
expect "$(dependencies_of two-disks)" 'Wants=dev-disk-by\x2did-nvme\x2dEXAMPLE\x2dSSD\x2dpart3.device'
expect "$(dependencies_of remote)" After=network-online.target
expect "$(dependencies_of odd)" 'RequiresMountsFor="/srv/my disks/100%%.img"'
expect "$(dependencies_of odd)" "RequiresMountsFor=\"$work/etc/c.img\""
expect "$(dependencies_of two-ssds)" 'x2dOTHER\x2dSSD\x2dpart3.device'
[[ $(dependencies_of alone) != *network* ]] || fail "cache=none was taken for a remote disk"

# With degraded=true, a missing copy delays the start, and by less than a mount would wait.
expect "$(dependencies_of lax)" Wants=srv-ssd.mount
[[ $(dependencies_of lax) != *Requires* ]] || fail "a missing mirror would fail the start"
[[ $(cd "$work/generated" && echo *.device.d) == dev-sdy.device.d ]] ||
    fail "the wrong devices have a short wait: $units"

# It exits with 0 on many faults, so any word about our units counts as one.
for name in two-disks remote odd lax; do
    report=$(SYSTEMD_UNIT_PATH=$work/generated:$prefix/lib/systemd/system: \
        MANPATH=$prefix/share/man: systemd-analyze verify "dcd@$name.service" \
        "dcd-attach@$name.service" "dcd-scrub@$name".{service,timer} 2>&1) || fail "$report"
    [[ $report != *dcd* ]] || fail "$report"
done

# The service's own command line never formats, even if the file asks for it.
export DCD_RUN_DIR=$work/run DCD_CONFIG_DIR=$work/etc
run=$work/run/trial server=
trap '[[ -z $server ]] || kill "$server"; rm -rf "$work"' EXIT

command_of() {
    sed -n "s|/run/dcd|$work/run|g; s|%i|trial|g; s/^$1=//p" "$prefix/lib/systemd/system/dcd@.service"
}
read -ra command < <(command_of ExecStart)
read -ra reload < <(command_of ExecReload)
truncate -s 32M "$work/etc/disk.img"
printf '%s\n' data=disk.img cache=cache.img cache-size=16M create=true >"$work/etc/trial.conf"
! timeout 60 "${command[@]}" || fail "it started without a cache"
[[ ! -e $work/etc/cache.img ]] || fail "the service made a cache"

server_pid() {
    "$prefix/bin/dcdctl" status --json "$run/control" | jq -e .pid
}

start_and_stop() {
    local first second
    "${command[@]}" &
    server=$!
    eventually nbdinfo --size "nbd+unix:///?socket=$run/nbd"
    first=$(server_pid)
    "${reload[@]}"
    second=$(server_pid)
    ((second != first)) || fail "the reload left the old server"
    expect "$(<"/proc/$second/maps")" "$prefix/lib/nbdkit/plugins/nbdkit-dcd-plugin.so"
    kill "$server"
    wait "$server"
    server=
    [[ ! -e $run ]] || fail "the stop left $(ls "$run")"
}

mkfs.ext4 -qF "$work/etc/disk.img"
"$prefix/bin/dcdctl" format config="$work/etc/trial.conf"
start_and_stop
truncate -s 48M "$work/etc/disk.img"
start_and_stop

# It refuses another disk, even if the file asks for a mere warning, until that disk is accepted.
truncate -s 48M "$work/etc/other.img"
mkfs.ext4 -qF "$work/etc/other.img"
printf '%s\n' data=other.img cache=cache.img other-disk=warn >"$work/etc/trial.conf"
refusal=$(timeout 60 "${command[@]}" 2>&1) && fail "it served another disk"
[[ ! -e $run/nbd ]] || fail "it served another disk"
expect "$refusal" --accept-disk
"$prefix/bin/dcdctl" check --accept-disk config="$work/etc/trial.conf"
start_and_stop
