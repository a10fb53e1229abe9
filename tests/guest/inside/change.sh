# shellcheck shell=bash source=tests/guest/inside/refusals.sh
. /source/tests/guest/inside/refusals.sh
# shellcheck source=tests/guest/inside/events.sh
. /source/tests/guest/inside/events.sh
# shellcheck source=tests/guest/inside/growth.sh
. /source/tests/guest/inside/growth.sh

NAME=busy
BESIDE_DATA=/dev/vda1 DATA=/dev/vda2 CACHE=/dev/vdb LARGER=/dev/vdc SMALLER=/dev/vdd SECOND=/dev/vde
KILLS_IN_COMMAND=3 MOST_ROUNDS=60

# expect_output PATTERN COMMAND...
expect_output() {
    local output
    output=$("${@:2}" 2>&1) || fail "${*:2}: $output"
    [[ $output == *$1* ]] || fail "${*:2} should say '$1', and said: $output"
}

health_is() {
    [[ $(status_of health) == "$1" ]]
}

expect_health() {
    health_is "$1" || fail "the health is not $1 after $event: $(dcdctl status "$NBD")"
}

# The server has just $DATA, $cache and $mirror open.
expect_devices() {
    local found wanted
    # A descriptor may be closed before it is looked at.
    found=$(grep '^/dev/vd' <(readlink "/proc/$server/fd"/* || true) | sort -u)
    wanted=$(printf '%s\n' "$DATA" "$cache" "$mirror" | sort -u | grep -vx none)
    [[ $found == "$wanted" ]] || fail "after $event the server has ${found//$'\n'/ }, not ${wanted//$'\n'/ }"
}

# replace cache|mirror PATH: updates that variable.
replace() {
    under_load quietly dcdctl replace "$NBD" "$1=$2"
    printf -v "$1" %s "$2"
    expect_new_servers 0
    expect_health ok
    expect_devices
}

# pull DISK: as when its cable is. Requests fail from then on, and its node is gone.
pull() {
    echo 1 >"$(realpath "/sys/block/${1##*/}/device/..")/remove"
    wait_until health_is degraded
}

# lose cache|mirror: a new server must do without it too.
lose() {
    under_load pull "${!1}"
    expect_new_servers 0
    pulled=${!1}
}

# kill_in_command ARGUMENT...: counts in $interrupted whether dcdctl failed for it.
kill_in_command() {
    local status=0
    dcdctl "$@" &>/run/command.log &
    pause_at_random
    kill -KILL "${server:?}"
    wait $! || status=$?
    ((status <= 1)) || fail "dcdctl $* ended with status $status: $(</run/command.log)"
    interrupted=$((interrupted + status))
}

# kill_in_replace cache|mirror PATH OTHER_PATH: back and forth, until enough kills have hit a replace.
kill_in_replace() {
    local interrupted=0 paths=("$2" "$3") round
    for ((round = 0; interrupted < KILLS_IN_COMMAND || round % 2 == 0; round++)); do
        ((round < MOST_ROUNDS)) || fail "only $interrupted kills came during a replace"
        under_load kill_in_command replace "$NBD" "$1=${paths[round % 2]}"
        expect_new_servers 1
        replace "$1" "${paths[round % 2]}"
    done
}

# write_config OPTION...
write_config() {
    printf '%s\n' "data=$DATA" "$@" >"/etc/dcd/$NAME.conf"
}

# The config file is as it was at the attach. A cache that was pulled could not be told its heir.
check_next_attach() {
    if [[ $pulled ]]; then
        echo 1 >/sys/bus/pci/rescan
        wait_until test -b "$pulled"
        [[ $pulled != "$first_cache" ]] || expect_error "$pulled" dcdctl attach "$NAME"
    elif [[ $cache != "$first_cache" && $first_cache != none ]]; then
        expect_error "$first_cache*${heir:?}" dcdctl attach "$NAME"
    fi
    write_config "cache=$cache" "mirror=$mirror"
    dcd_attach "$NAME"
    expect_health ok
    expect_device_mib "$data_mib"
    check_files "$NBD" ro
    dcd_detach
}

# live_through FILE_SYSTEM 'CACHE MIRROR [OPTION...]' EVENT...: an event is a command line.
live_through() {
    local type=$1 cache mirror rest first_cache heir=$LARGER pulled='' event=start device_mib=$FIRST_MIB
    local disk words began=$SECONDS
    read -r cache mirror rest <<<"$2"
    first_cache=$cache
    shift 2
    for disk in "$BESIDE_DATA" "$DATA" "$CACHE" "$LARGER" "$SMALLER" "$SECOND"; do
        quietly blkdiscard --force "$disk"
    done
    set_data_size "$FIRST_MIB"
    make_file_system "$type" "$DATA"
    write_config "cache=$cache" "mirror=$mirror" "$rest"
    [[ $cache == none ]] || quietly dcdctl format "config=/etc/dcd/$NAME.conf"
    dcd_attach "$NAME"
    server=$(status_of pid) restarts=0
    mount -t "$type" -o discard "$NBD" /mnt
    start_load
    for event in "$@"; do
        read -ra words <<<"$event"
        "${words[@]}"
        [[ $pulled ]] || expect_devices
    done

    event="the last event"
    load check
    expect_health ok
    expect_device_mib "$device_mib"
    umount /mnt
    dcd_detach
    event=detaching
    check_file_system "$type" "$DATA"
    check_next_attach
    stop_load
    check_no_io_errors
    dmesg --clear
    echo "$type, $((SECONDS - began)) s, $writes writes, nothing lost: ${*/%/;}"
}

# The scenes. Each takes a file system.

in_brief() {
    live_through "$1" "$CACHE $BESIDE_DATA mirror-lag=1s" "lose cache" "replace cache $LARGER" grow
}

lose_cache_with_lag() {
    live_through "$1" "$CACHE $BESIDE_DATA mirror-lag=1s" \
        "lose cache" "replace cache $LARGER" kill_server restart grow
}

lose_cache_with_no_lag() {
    live_through "$1" "$CACHE $SECOND mirror-lag=0" \
        "lose cache" kill_server restart "expect_health degraded" "replace cache $LARGER" kill_server
}

lose_mirror() {
    live_through "$1" "$CACHE $SECOND mirror-lag=0" "lose mirror" "replace mirror $BESIDE_DATA" restart
}

replace_in_turn() {
    live_through "$1" "$CACHE none" \
        "replace cache $LARGER" kill_server "replace cache $SMALLER" restart \
        "replace cache none" kill_server restart "replace cache $LARGER" \
        "replace mirror $SECOND" kill_server restart "replace mirror none" kill_server restart
}

grow_in_turn() {
    live_through "$1" "none none" grow "replace cache $CACHE" kill_server restart \
        grow_after_kill grow_twice grow_in_small_steps kill_in_growth kill_server restart
    [[ $transport != nbd ]] || grow_by_hand
}

break_off_replaces() {
    live_through "$1" "$CACHE none" "replace cache $LARGER" \
        "kill_in_replace cache $SMALLER $LARGER" "kill_in_replace mirror $SECOND none" restart
}

replace_hung_server() {
    live_through "$1" "$CACHE none" restart_when_hung grow
}

mkdir /etc/dcd
for file_system in ${file_systems:?}; do
    for scene in ${scenes:?}; do
        "$scene" "$file_system"
    done
done
