# shellcheck shell=bash disable=SC2154
# Runs in the guest. Measures each cell on a new cache, and appends a line to /work/results.tsv.
# shellcheck source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh
# shellcheck source=tests/guest/peers/caches.sh
. /source/tests/guest/peers/caches.sh
# shellcheck source=tests/guest/peers/workloads.sh
. /source/tests/guest/peers/workloads.sh

data=/dev/vda
# In the order in which run.sh attaches them.
declare -A cache_disks=(
    [same.burst]=/dev/vdb [same.full]=/dev/vdc
    [hdd.burst]=/dev/vdd [hdd.full]=/dev/vde
    [ssd.burst]=/dev/vdf [ssd.full]=/dev/vdg
    [none.burst]=/dev/null [none.full]=/dev/null
)

# disks_take_time 0|1: setting up and taking down need not wait for the modelled disks.
disks_take_time() {
    local switch
    for switch in /work/disks/*/timed; do
        echo "$1" >>"$switch"
    done
}

# measure WORKLOAD LAYOUT CACHE
measure() {
    local pressure=burst cache device disk rate
    [[ $1 != full ]] || pressure=full
    cache=${cache_disks[$2.$pressure]}

    disks_take_time 0
    for disk in "$data" "$cache"; do
        dd if=/dev/zero "of=$disk" bs=1M count=1 status=none conv=notrunc
    done
    sync "$data"
    "start_$3"
    disks_take_time 1
    rate=$(run_workload "$1")
    disks_take_time 0
    "stop_$3"

    printf '%s\t%s\t%s\t%.1f\n' "$1" "$2" "$3" "$rate" | tee -a /work/results.tsv
}

for ((round = 0; round < rounds; round++)); do
    for workload in $workloads; do
        [[ " $caches " != *" bare "* ]] || measure "$workload" none bare
        for layout in $layouts; do
            for name in $caches; do
                [[ $name == bare ]] || measure "$workload" "$layout" "$name"
            done
        done
    done
done
