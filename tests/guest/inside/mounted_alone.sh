# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

# expect_refusal COMMAND...
expect_refusal() {
    local before output
    before=$(writes_to "$data" "$cache")
    if output=$("$@" 2>&1); then
        fail "$* took a data disk that was mounted alone"
    fi
    [[ $output == *--discard-dirty* ]] || fail "$* names no remedy: $output"
    [[ $(writes_to "$data" "$cache") == "$before" ]] || fail "$* wrote to a disk"
}

# refuse_once_mounted_alone FILE_SYSTEM DATA CACHE [PARTITION]
refuse_once_mounted_alone() {
    local type=$1 data=$2 cache=$3 partition=${4:-}
    local disks=("data=/dev/$data" "cache=/dev/$cache")
    local alone=/dev/$data$partition

    make_file_system "$type" "$alone"
    quietly dcdctl format "${disks[@]}"
    dcd_attach "${disks[@]}" idle=off on-exit=keep
    mount -t "$type" "$NBD${partition:+p$partition}" /mnt
    echo "only in the cache" >/mnt/note
    umount /mnt
    dcd_detach

    # Up to here the pair is good.
    nbdkit -U - /build/nbdkit-dcd-plugin.so "${disks[@]}" idle=off on-exit=keep --run true

    # Mounting is the whole mistake: no file is changed.
    mount -t "$type" "$alone" /mnt
    [[ ! -e /mnt/note ]] || fail "the cache was not dirty"
    umount /mnt

    expect_refusal nbdkit -U - /build/nbdkit-dcd-plugin.so "${disks[@]}" --run true
    expect_refusal dcdctl attach "${disks[@]}"
    expect_refusal dcdctl drain "${disks[@]}"
    echo "$type${partition:+ in partition $partition}: refused, with nothing written"
}

refuse_once_mounted_alone ext4 vda vdb
refuse_once_mounted_alone xfs vdc vdd
refuse_once_mounted_alone ext4 vde vdf 2
refuse_once_mounted_alone xfs vdg vdh 1
