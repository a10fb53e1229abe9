# shellcheck shell=bash source=tests/guest/inside/common.sh
# What can befall a disk under a load that verifies its data, and ride_out, which plays it.
. /source/tests/guest/inside/common.sh

PROGRAM=/run/prefix/bin/dcdctl
PLUGIN=/run/prefix/lib/nbdkit/plugins/nbdkit-dcd-plugin.so
UBLK_SERVER=/run/prefix/bin/dcd-ublk
LOCAL=data=/dev/vda

# As a package does it: new files under the old names.
install_dcd() {
    install -D /build/dcdctl "$PROGRAM"
    install -D /build/nbdkit-dcd-plugin.so "$PLUGIN"
    install -D /build/dcd-ublk "$UBLK_SERVER"
}

# load WORD: see load.c.
load() {
    echo "$1" >&"$to_load"
    read -rt 300 -u "$from_load" writes || fail "the load failed or hung, at '$1' after $event"
}

start_load() {
    nice -n 19 /work/load /mnt "$RANDOM" </run/to-load >/run/from-load &
    load_pid=$!
    exec {to_load}>/run/to-load {from_load}</run/from-load
}

stop_load() {
    exec {to_load}>&- {from_load}<&-
    wait "$load_pid"
}

pause_at_random() {
    local seconds
    printf -v seconds 0.%03d $((RANDOM % 600))
    sleep "$seconds"
}

has_standby() {
    (($(supervisors | wc -l) == 2))
}

# Oldest first, since a standby is always started by the supervisor.
find_supervisors() {
    wait_until has_standby
    read -rd '' supervisor standby < <(supervisors | sort -n) || true
}

# under_load COMMAND...: the load rests in between, or it would starve the checks of the processor.
under_load() {
    load work
    pause_at_random
    "$@"
    load work
    load rest
}

# expect_new_servers LEAST [MOST]: since the last look. Updates $server.
expect_new_servers() {
    local old=$server before=$restarts
    server=$(status_of pid)
    restarts=$(status_of restarts)
    (((server != old) == ($1 > 0))) || fail "the server was $old, and is $server after $event"
    ((restarts >= before + $1 && restarts <= before + ${2:-$1})) ||
        fail "the restarts went from $before to $restarts at $event"
}

kill_server() {
    under_load kill "-${1:-KILL}" "$server"
    deaths=$((deaths + 1))
    expect_new_servers 1
}

terminate_server() {
    kill_server TERM
}

has_successor() {
    successor=$(pgrep -nf "$SERVER_PATTERN") && ((successor != server))
}

kill_twice() {
    kill -KILL "$server"
    wait_until has_successor
    pause_at_random
    kill -KILL "$successor"
}

# The second kill comes during the recovery, or while requests are being sent again.
kill_successor_too() {
    under_load kill_twice
    deaths=$((deaths + 2))
    expect_new_servers 1 2
}

restart() {
    under_load quietly dcdctl restart "$NBD"
    expect_new_servers 1
}

hang_and_restart() {
    kill -STOP "$server"
    sleep 1
    quietly dcdctl restart "$NBD"
}

# The supervisor's wait for a quiet moment then outlasts the server.
restart_when_hung() {
    under_load hang_and_restart
    expect_new_servers 1
}

runs_installed_files() {
    [[ /proc/$supervisor/exe -ef $PROGRAM ]] && grep -qE " ($PLUGIN|$UBLK_SERVER)$" "/proc/$server/maps"
}

upgrade() {
    find_supervisors
    install_dcd
    ! runs_installed_files || fail "the files were not replaced"
    restart
    wait_until runs_installed_files
}

# A supervisor whose own file is gone still has to start servers and standbys.
kill_after_install() {
    install_dcd
    kill_supervisor
}

kill_supervisor() {
    find_supervisors
    under_load kill -KILL "$supervisor"
    wait_until test ! -e "/proc/$supervisor"
    wait_until has_standby
    expect_new_servers 0
    kill_server
}

# kill_supervisors [PID]: the first is stopped so that it cannot replace any of the others.
kill_supervisors() {
    kill -STOP "$supervisor"
    kill -KILL "$standby" "$@" "$supervisor"
    wait_until test ! -e "/proc/$supervisor" -a ! -e "/proc/$standby"
}

kill_both_supervisors() {
    find_supervisors
    under_load kill_supervisors
    expect_new_servers 0
    [[ $(dcdctl list) == *"has no supervisor"* ]] || fail "the list does not miss the supervisor"
    restart
}

kill_all_and_restart() {
    kill_supervisors "$server"
    quietly dcdctl restart "$NBD"
}

# The new supervisor replaces the dead server before it obeys.
kill_everything() {
    find_supervisors
    under_load kill_all_and_restart
    deaths=$((deaths + 1))
    expect_new_servers 2
}

# check_files DEVICE OPTIONS
check_files() {
    mount -t "$type" -o "$2" "$1" /mnt
    load check
    umount /mnt
}

# ride_out FILE_SYSTEM 'data=DISK OPTION...' EVENT...
ride_out() {
    local type=$1 options event=start
    read -ra options <<<"$2"
    shift 2
    make_file_system "$type" /dev/vda
    # The delay keeps a dead server's writes under way while its successor starts.
    [[ ${options[0]} == "$LOCAL" ]] || serve_remote /dev/vda --filter=delay delay-write=50ms
    quietly dcdctl format --force "${options[0]}" cache=/dev/vdb
    dcd_attach cache=/dev/vdb "${options[@]}"
    server=$(status_of pid) restarts=0
    mount -t "$type" -o discard "$NBD" /mnt
    start_load
    for event in "$@"; do
        "$event"
    done

    event="the last event"
    load check
    [[ $(status_of health) == ok ]] || fail "the disk is not well: $(dcdctl status "$NBD")"
    umount /mnt
    check_files "$NBD" ro
    dcd_detach
    [[ ${options[0]} == "$LOCAL" ]] || stop_remote
    event=detaching
    check_file_system "$type" /dev/vda
    check_files /dev/vda ro
    stop_load
    check_no_io_errors
    echo "$type, ${options[*]}: $writes writes, $restarts new servers, nothing lost"
}

RANDOM=${seed:?}
deaths=0
mkfifo /run/to-load /run/from-load
install_dcd
PATH=${PROGRAM%/*}:$PATH
