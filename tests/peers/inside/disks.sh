# shellcheck shell=bash disable=SC2034,SC2154
# Makes the partitions $data, $cache and any $mirror, from $layout, $cache_mib and $model.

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

# A layout such as ssd+data or ssd+ssd has a mirror, on the data disk or on a disk of its own.
make_disks() {
    local disks=hdd:65536 kind=${layout%+*} cache_disk=/dev/model1 mirror_disk=/dev/model0
    [[ $kind != one ]] || cache_disk=/dev/model0
    disks+=,${kind/one/hdd}:65536
    [[ $layout != *+ssd ]] || disks+=,ssd:65536 mirror_disk=/dev/model2
    load modeldisk "disks=$disks" "${model[@]}"
    cache=$(partition $cache_disk 1 1 "$cache_mib")
    data=$(partition /dev/model0 2 2050 $((61 * 1024)))
    [[ $layout != *+* ]] || mirror=$(partition $mirror_disk 1 1 "$cache_mib")
}
