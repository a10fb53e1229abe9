#!/bin/bash
# Caches, programs and scripts made for the last release work with this build, and its caches there.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need git jq nbdkit nbdcopy nm qemu-io

release=ce4f0e878de99cf594b52e6e26276d7c8d33ad4d
source=$PWD old=$work/release/build new=$BUILD server=
uri="nbd+unix:///?socket=$work/nbd"
pair=(data=data.img cache=cache.img)
export DCD_STATE_DIR=$work/state

# The checkout may belong to another user.
history() {
    git -c safe.directory="$source" "$@"
}

history cat-file -e "$release^{commit}" 2>/dev/null ||
    skip "this copy has no git history that holds the release, $release"
mkdir "$work/release"
history archive "$release" | tar -x -C "$work/release"
make --silent -C "$work/release" -j2 BUILD=build CFLAGS=-O0 SANITIZE= >"$work/build.log" 2>&1 ||
    skip "the release does not build on this system: $(grep -m 1 -i error "$work/build.log")"
cd "$work"
trap '[[ -z $server ]] || kill -KILL "$server"; rm -rf "$work"' EXIT

# serve BUILD OPTION...
serve() {
    rm -f nbd pid
    nbdkit -f -U nbd -P pid "$1/nbdkit-dcd-plugin.so" "${pair[@]}" control=ctl idle=off \
        "cache-kind=${cache_kind:-ssd}" "${@:2}" 2>log &
    server=$!
    eventually has_started
}

has_started() {
    kill -0 "$server" 2>/dev/null || { server= && fail "the server ended: $(<log)"; }
    [[ -s pid ]]
}

# stop SIGNAL
stop() {
    local status=0
    kill "-$1" "$server"
    wait "$server" 2>/dev/null || status=$?
    server=
    [[ $1 == KILL || $status == 0 ]] || fail "the server's stop failed: $(<log)"
    ! grep -v 'could hang when memory\|volatile memory\|not available' log | grep -i 'warning\|error' ||
        fail "the server complained"
}

# work_on TARGET PATTERN: headers, small and unaligned writes, a zeroed range, a stream, and rereads.
work_on() {
    qemu-io -f raw "$1" -c "write -q -P $2 0 4k" -c "write -q -P $2 5M 64k" \
        -c "write -q -P $(($2 + 1)) 5243904 512" -c "write -q -P $2 8M 2M" -c 'write -q -z 9M 256k' \
        -c 'read -q 3M 4k' -c 'read -q 3M 4k' -c 'read -q 3M 4k' -c flush
}

new_pair() {
    rm -f data.img cache.img
    head -c 16M /dev/urandom | tee data.img >expected.img
    "$1/dcdctl" format "${pair[@]}" cache-size=16M >/dev/null
}

# leave BUILD dirty|kept|warm|drained PATTERN
leave() {
    serve "$1" "on-exit=$([[ $2 == drained ]] && echo drain || echo keep)"
    work_on "$uri" "$3"
    work_on expected.img "$3"
    [[ $2 != warm ]] || "$1/dcdctl" drain ctl >/dev/null
    stop "$([[ $2 == dirty ]] && echo KILL || echo TERM)"
    local info
    info=$("$1/dcdctl" info --json "${pair[@]}")
    case $2 in
    dirty | kept) jq -e '.dirty_bytes > 0' <<<"$info" ;;
    warm) jq -e '.dirty_bytes == 0 and .clean_bytes > 0' <<<"$info" ;;
    drained) jq -e '.dirty_bytes == 0' <<<"$info" ;;
    esac >/dev/null || fail "the cache is not $2: $info"
}

# opens_whole BUILD OPTION...
opens_whole() {
    "$1/dcdctl" check "${pair[@]}" >/dev/null
    serve "$@"
    nbdcopy "$uri" - | cmp - expected.img
    stop TERM
    cmp data.img expected.img
}

caches_open_in_both() {
    local state
    for state in dirty kept warm drained; do
        new_pair "$old"
        leave "$old" "$state" 10
        opens_whole "$new" other-disk=refuse
        leave "$new" "$state" 20
        opens_whole "$old"
        opens_whole "$new" other-disk=refuse

        new_pair "$new"
        leave "$new" "$state" 30
        opens_whole "$old"
    done
}

# Commits with gaps. In the log, both releases read them; parked ones must never be overlooked.
gaps_open_or_are_refused() {
    local cache_kind=hdd gaps=(log-gap=300K)
    new_pair "$old"
    serve "$old" "${gaps[@]}"
    work_on "$uri" 40
    work_on expected.img 40
    stop KILL
    serve "$new" "${gaps[@]}"
    work_on "$uri" 50
    work_on expected.img 50
    stop KILL
    expect "$("$old/dcdctl" drain "${pair[@]}" 2>&1 || true)" 'newer dcd'
    serve "$new" "${gaps[@]}" on-exit=keep
    stop TERM
    opens_whole "$old"
}

# The release would let a mirror fall out of date, and would serve from a cache that is out of use.
mirrors_and_unused_caches_are_refused() {
    local image
    new_pair "$old"
    serve "$new" on-exit=keep
    work_on "$uri" 60
    work_on expected.img 60
    "$new/dcdctl" replace ctl mirror=mirror.img >/dev/null 2>&1
    stop TERM
    tar -xzf "$source/tests/sim/stored/v2-unused.tar.gz" retired.img unfinished.img
    for image in cache.img mirror.img retired.img unfinished.img; do
        expect "$("$old/dcdctl" drain data=data.img cache=$image 2>&1 || true)" 'newer dcd'
    done

    serve "$new" mirror=mirror.img
    "$new/dcdctl" replace ctl mirror=none >/dev/null
    stop TERM
    opens_whole "$old"
}

# The release served any file as a raw disk.
a_guests_image_header_locks_nobody_out() {
    local state
    for state in dirty drained; do
        new_pair "$old"
        printf 'QFI\xfb\0\0\0\3' | dd of=expected.img conv=notrunc status=none
        serve "$old"
        nbdcopy --flush expected.img "$uri"
        [[ $state == drained ]] || qemu-io -f raw "$uri" -c 'write -q 5M 4k' -c flush
        [[ $state == drained ]] || qemu-io -f raw expected.img -c 'write -q 5M 4k'
        stop "$([[ $state == dirty ]] && echo KILL || echo TERM)"
        opens_whole "$new"
    done
}

# run_old_program SOURCE ARGUMENT...
run_old_program() {
    "${CC:-cc}" -I release/include "$1" -L "$old" -ldcd -o program
    rm -f data.img cache.img
    truncate -s 8M data.img
    expect "$(LD_LIBRARY_PATH=$new ldd program)" "$new/libdcd.so.0"
    LD_LIBRARY_PATH=$new ./program "${@:2}"
}

# An object's keys, with the type of what each holds.
json_keys() {
    jq -r 'paths as $path | getpath($path) | select(. != null) |
        "\($path | map(if type == "number" then "[]" else . end) | join(".")) \(type)"'
}

# All the names that a script or a program may rely on, one on each line.
interface_of() {
    local dcdctl=$1/dcdctl command
    nm -D --defined-only "$1/libdcd.so" | awk '{ print "symbol", $3 }'
    for command in $("$dcdctl" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p'); do
        echo "command $command"
        "$dcdctl" "$command" --help | sed -n "s/^  \(--[a-z-]*\).*/flag $command \1/p"
    done
    "$dcdctl" options --help | awk -F '[ =|]+' '/^  [a-z-]+=/ {
        for (i = 3; i <= NF && $i !~ /^\(/; i++) print "option", $2, $i
        name = $2
    } /\(live\)$/ { print "live", name }'

    new_pair "$1"
    serve "$1"
    work_on "$uri" 1
    "$dcdctl" drain ctl >/dev/null
    work_on "$uri" 2
    "$dcdctl" status --json ctl | json_keys | sed 's/^/status /'
    "$dcdctl" status --prometheus ctl | sed -n 's/^# TYPE /metric /p'
    "$old/dcdctl" status ctl >/dev/null
    "$new/dcdctl" status ctl >/dev/null
    stop TERM
    "$dcdctl" info --json "${pair[@]}" | json_keys | sed 's/^/info /'
    "$dcdctl" replay --json release/tests/fuzz/corpus/trace/msr.csv cache-size=16M | json_keys |
        sed 's/^/replay /'
}

no_name_is_gone() {
    local kind gone
    interface_of "$old" >old.names
    interface_of "$new" >new.names
    for kind in symbol command flag option live status metric info replay; do
        grep -q "^$kind " old.names || fail "found no $kind in the release"
    done
    gone=$(comm -23 <(sort -u old.names) <(sort -u new.names))
    [[ -z $gone ]] || fail "the release had these:"$'\n'"$gone"
    "$old/dcdctl" options "${pair[@]}" >old.conf
    "$new/dcdctl" options config=old.conf >/dev/null
    echo "Result: all $(sort -u old.names | wc -l) names of the release still exist"
}

no_name_is_gone
expect "$(run_old_program release/examples/hello.c data.img cache.img)" 'Hello from libdcd'
expect "$(head -c 17 data.img)" 'Hello from libdcd'
run_old_program "$source/tests/ship/released_program.c"
caches_open_in_both
gaps_open_or_are_refused
mirrors_and_unused_caches_are_refused
a_guests_image_header_locks_nobody_out
