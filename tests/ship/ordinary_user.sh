# shellcheck shell=bash
# What somebody without root does with an installed dcd. $1 is its prefix.
test "$(command -v dcdctl)" = "$1/bin/dcdctl"
truncate -s 32M disk.img
head -c 1M /dev/urandom >sample
dcdctl format data=disk.img cache=cache.img cache-size=16M
# shellcheck disable=SC2016 # nbdkit sets $uri
nbdkit -U dcd.sock dcd data=disk.img cache=cache.img control=dcd.ctl \
    --run 'nbdcopy --request-size=4096 --flush sample "$uri" && dcdctl status dcd.ctl'
cmp -n 1M sample disk.img
dcdctl check data=disk.img cache=cache.img
test "$("$1/bin/dcd-ublk" --version)" = "$(dcdctl --version | sed s/dcdctl/dcd-ublk/)"
{ dcd-ublk data=disk.img cache=cache.img 2>&1 || true; } | grep 'needs a supervisor'
man -w dcdctl dcd-ublk nbdkit-dcd-plugin

read -ra flags < <(pkg-config --cflags --libs libdcd)
cc -Wall -Werror "$1/share/doc/dcd/examples/hello.c" "${flags[@]}" -o hello
readelf -d hello | grep -F '[libdcd.so.0]'
test "$(./hello disk.img hello.cache)" = "Hello from libdcd"
cmp -n 17 disk.img <(echo Hello from libdcd)
