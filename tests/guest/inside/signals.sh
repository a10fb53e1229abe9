# shellcheck shell=bash source=tests/guest/inside/common.sh
. /source/tests/guest/inside/common.sh

WRITERS=6
WRITER_MIB=24
ROUNDS=4

# Stops the server until its socket is full, and does to the writers what Ctrl-Z and `fg` do.
interrupt() {
    kill -STOP "$server"
    sleep 0.05
    kill -STOP "$@" 2>/dev/null || true
    sleep 0.02
    kill -CONT "$@" "$server" 2>/dev/null || true
    sleep 0.03
    interruptions=$((interruptions + 1))
    ! grep -m 10 -E 'I/O error|nbd0: .*(Dead|reply)' <(dmesg) || fail "the kernel dropped the connection"
}

truncate -s $((WRITERS * WRITER_MIB))M /run/data.img
head -c "${WRITER_MIB}M" /dev/urandom >/run/noise
dcd_attach data=/run/data.img cache=/run/cache.img cache-size=16M create=true
server=$(status_of pid)

interruptions=0
for ((round = 0; round < ROUNDS; round++)); do
    writers=()
    for ((writer = 0; writer < WRITERS; writer++)); do
        dd if=/run/noise "of=$NBD" bs=1M seek=$((writer * WRITER_MIB)) oflag=direct status=none &
        writers+=($!)
    done
    while kill -0 "${writers[@]}" 2>/dev/null; do
        interrupt "${writers[@]}"
    done
    for writer in "${writers[@]}"; do
        wait "$writer"
    done
done
dcd_detach

for ((writer = 0; writer < WRITERS; writer++)); do
    cmp -n "${WRITER_MIB}M" /run/noise /run/data.img 0 $((writer * WRITER_MIB))M
done
echo "every write arrived, through $interruptions rounds of signals"
