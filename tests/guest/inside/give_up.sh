# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh

# The supervisor's minute, and what its last pause and the last start may add on a busy host.
LEAST_SECONDS=59
MOST_SECONDS=90

disks=(data=/run/data.img cache=/run/cache.img)

# The signal is that of a crash, and comes before a server can have done any work.
crash_every_server() {
    until [[ -e /run/dcd/data.img/failed ]]; do
        pkill -SEGV -f "$SERVER_PATTERN" || true
        sleep 0.1
    done
}

take_cache_away() {
    mv /run/cache.img /run/cache.away
    kill -KILL "$(status_of pid)"
}

# The supervisor can then start neither a server nor an errand, until the disk has failed.
forbid_new_processes() {
    local group=/sys/fs/cgroup/full process
    mount -t cgroup2 none /sys/fs/cgroup
    echo +pids >/sys/fs/cgroup/cgroup.subtree_control
    mkdir $group
    for process in $(supervisors); do
        echo "$process" >$group/cgroup.procs
    done
    echo 1 >$group/pids.max
    kill -KILL "$(status_of pid)"
    wait_until test -e /run/dcd/data.img/failed
    sleep 3
    echo max >$group/pids.max
}

# give_up_after TROUBLE PATTERN
give_up_after() {
    dcd_attach "${disks[@]}"
    mount_with_note "$NBD"
    local began=$SECONDS trouble
    "$1" &
    trouble=$!
    wait_until write_fails
    local took=$((SECONDS - began))
    wait "$trouble"
    ((took >= LEAST_SECONDS && took <= MOST_SECONDS)) || fail "$1: the device failed after $took s"

    expect_failed data.img "no server has stayed up for a minute*$2"
    expect_error "has failed*is detached now" dcdctl detach "$NBD"
    expect_nothing_left
    [[ ! -e /run/cache.away ]] || mv /run/cache.away /run/cache.img
    expect_note "${disks[@]}"
    echo "$1: the device failed after $took s, and was attached again"
}

truncate -s 64M /run/data.img
quietly dcdctl format "${disks[@]}" cache-size=16M
give_up_after crash_every_server ""
give_up_after take_cache_away cache.img
give_up_after forbid_new_processes "cannot start a server"
