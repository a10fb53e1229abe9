#!/bin/bash
# The product compiles against musl's headers, and works without ISA-L on the same caches.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need musl-gcc nbdkit nbdcopy

# musl-gcc sees no header of the system. Show it the kernel's and the libraries', but not glibc's.
lend_headers() {
    local name folder
    mkdir "$work/include"
    for folder in /usr/include "/usr/include/$(gcc -print-multiarch)"; do
        for name in "$folder"/{linux,asm,libnl3/netlink,asm-generic,liburing*,libnbd.h,nbd*.h,jansson*.h,ev.h} \
            "$folder"/{zlib.h,zconf.h,curses.h,ncurses*.h,unctrl.h}; do
            [[ ! -e $name ]] || ln -sf "$name" "$work/include/"
        done
    done
}

lend_headers
make --silent -j2 objects BUILD="$work/musl" CC=musl-gcc ISAL=no CFLAGS='-O0 -Werror' \
    CPPFLAGS="-isystem $work/include" || fail "the source does not compile against musl"

plain=$work/plain
make --silent -j2 BUILD="$plain" ISAL=no CFLAGS='-O0 -Werror'
[[ $(nm -D "$plain"/{dcdctl,*.so}) != *crc32_iscsi* ]] || fail "ISAL=no still uses ISA-L"

# Each build reads back what the other has left dirty in the cache.
cd "$work"
truncate -s 8M disk
serve() {
    nbdkit -U - "$1/nbdkit-dcd-plugin.so" data=disk cache=cache cache-size=16M create=true \
        on-exit=keep idle=off bypass=off --run "$2"
}
for pair in "$BUILD:$plain" "$plain:$BUILD"; do
    head -c 1M /dev/urandom >sent
    # shellcheck disable=SC2016
    serve "${pair%:*}" 'nbdcopy --flush --request-size=4096 sent "$uri"'
    ! cmp -s -n 1M sent disk || fail "the data did not stay in the cache"
    "${pair#*:}/dcdctl" check data=disk cache=cache
    # shellcheck disable=SC2016
    serve "${pair#*:}" 'nbdcopy "$uri" found'
    cmp -n 1M sent found
done
