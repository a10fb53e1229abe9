#!/bin/bash
# Measures the pause that a client of the kernel's device sees at a restart and after a kill.
# `make bench-pause` runs this; docs/performance.md has the method.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

: "${ROUNDS:=5}"
[[ $ROUNDS =~ ^[1-9][0-9]?$ ]] || fail "ROUNDS must be a number from 1 to 99"
guest_setup fio jq
echo "Modelled disks; $TRANSPORT; Linux $(<"$guest_kernel/release"), with a clock that counts instructions"
guest_skips_idle_time=true
guest_instruction_shift=0
guest_memory_mib=3072
guest_limit_seconds=3600
guest_modules+=" fuse"
guest_run pause/measure.sh "rounds=$ROUNDS"
