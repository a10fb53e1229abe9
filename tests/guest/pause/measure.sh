# shellcheck shell=bash source=tests/guest/inside/common.sh
# The modelled disks run in the guest, so that they keep its time.
. /source/tests/guest/inside/common.sh

DISKS=(data=/run/hdd/disk cache=/run/ssd/disk cache-size=4G)

disks_take_time() {
    echo "$1" | tee /run/{hdd,ssd}/timed >/dev/null
}

load() {
    fio --name=load "--filename=$device" --rw=randwrite --size=32G --direct=1 --norandommap \
        --randrepeat=0 "--randseed=$RANDOM" --thread --group_reporting --output-format=json "$@"
}

status() {
    dcdctl status --json "$device" | jq -e ".$1"
}

restart() {
    dcdctl restart "$device"
}

kill_server() {
    kill -KILL "$(status pid)"
}

# pause_of EVENT: prints the longest write or flush, in milliseconds, of four writers.
pause_of() {
    local before
    before=$(status restarts)
    load --bs=4k --fdatasync=1 --numjobs=4 --thinktime=5ms --time_based --runtime=6 >/run/load &
    sleep "1.$((RANDOM % 900 + 100))"
    "$1"
    wait $!
    (($(status restarts) == before + 1)) || fail "$1 brought no new server"
    jq -e '.jobs[0] | select(.error == 0) | [.write.clat_ns.max, .sync.lat_ns.max] | max / 1e6 | round' \
        /run/load
}

# measure EVENT TARGET_MILLISECONDS
measure() {
    local round pauses=()
    for ((round = 0; round < ${rounds:?}; round++)); do
        pauses+=("$(pause_of "$1")")
    done
    mapfile -t pauses < <(printf '%s\n' "${pauses[@]}" | sort -n)
    echo "$1: median ${pauses[rounds / 2]} ms, longest ${pauses[-1]} ms; target $2 ms:" \
        "$( ((pauses[-1] < $2)) && echo met || echo MISSED)"
}

RANDOM=1
for model in hdd ssd; do
    mkdir "/run/$model"
    /build/tests/bench/modeldisk "$model:64G" "/run/$model" &
    wait_until test -e "/run/$model/disk"
done
disks_take_time 0
quietly dcdctl format "${DISKS[@]}"
device=$(dcdctl attach "${DISKS[@]}" idle=off cache-kind=ssd "transport=${transport:?}")
load --bs=128k --io_size=1G --end_fsync=1 >/dev/null
disks_take_time 1
# The clock leaps while a file comes from the host, so each program has to have run once.
pause_of restart >/dev/null
echo "$(($(status dirty_bytes) >> 20)) MiB are dirty"

measure restart 1000
measure kill_server 3000
