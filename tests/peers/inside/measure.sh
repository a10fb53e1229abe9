# shellcheck shell=bash disable=SC2154
# Runs in the guest, and makes one measurement. /share/variables says which. The outcome appears as
# /share/result only if every step succeeded.
set -euo pipefail
# shellcheck source=/dev/null
. /share/variables
# shellcheck source=tests/peers/inside/disks.sh
. ./disks.sh
# shellcheck source=tests/peers/inside/caches.sh
. ./caches.sh
# shellcheck source=tests/peers/inside/works.sh
. ./works.sh

mkdir /run/result
make_disks
"start_$cache_name"
eval "$before"
"work_$work"
eval "$after"
[[ $cache_name != dcd-* ]] || dcdctl status --json /run/control >/run/result/status
cp -R /run/result /share
