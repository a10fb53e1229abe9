#!/bin/bash
# The device outlives signals to writers whose requests are half sent. Linux 6.1 sends from a thread
# of its own, which gets no signals, so this takes a later kernel.
export GUEST_LINUX=${GUEST_LINUX-6.12}
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

# shellcheck disable=SC2119 # it needs no programs beyond the usual ones
guest_setup
guest_cpus=2
guest_run inside/signals.sh
