# shellcheck shell=bash disable=SC2034,SC2154
# Makes the partitions $data and $cache on modelled disks, from $layout, $cache_mib and $model.

# load MODULE [PARAMETER...]
load() {
    local name
    while read -r name; do
        [[ -e /sys/module/${name//-/_} ]] || /busybox insmod "/modules/$name.ko" "${@:2}"
    done <"/modules/$1.needs"
}

# partition DISK NUMBER START_MIB MIB
partition() {
    addpart "$1" "$2" $(($3 * 2048)) $(($4 * 2048))
    echo "$1p$2"
}

make_disks() {
    local cache_disk=/dev/model1
    [[ $layout != one ]] || cache_disk=/dev/model0
    load modeldisk "disks=hdd:65536,${layout/one/hdd}:65536" "${model[@]}"
    cache=$(partition $cache_disk 1 1 "$cache_mib")
    data=$(partition /dev/model0 2 2050 $((61 * 1024)))
}
