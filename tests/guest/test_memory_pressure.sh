#!/bin/bash
# A file system mounted on dcd's own host keeps going when dirty pages fill the memory, even if
# its server is killed then.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck debugfs
guest_memory_mib=320
guest_disk data 512M
guest_disk cache 32M

# Two writers of large files, which bypass the cache, and two of small ones, which go through it.
mkdir -p "$work"/originals/{large,small}-{1,2}
for writer in 1 2; do
    for copy in 1 2 3; do
        cp "$guest_kernel/vmlinuz" "$work/originals/large-$writer/$copy"
    done
    head -c 6M "$guest_kernel/vmlinuz" | split -b 48K - "$work/originals/small-$writer/"
done
for original in "$work"/originals/*; do
    tar -C "$work/originals" -cf "$work/${original##*/}.tar" "${original##*/}"
done

guest_run inside/memory_pressure.sh
check_ext4_holds "$work/data.img" copies "$work/originals"
