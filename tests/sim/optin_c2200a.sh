#!/bin/bash
# The C2200A model against the real disk. DCD_HPLAJW names HP's trace of that disk, in MSR's format.
set -euo pipefail

measured_ms=25.35
if [[ ! -f ${DCD_HPLAJW:-} ]]; then
    echo "skipped: DCD_HPLAJW does not name the trace hplajw-disk0.csv"
    exit 77
fi
modelled_ms=$("${BUILD:-build}/dcdctl" replay "$DCD_HPLAJW" --json --data-disk c2200a |
    jq '.bare.data_service_mean_seconds * 1000')
echo "mean service time: $modelled_ms ms modelled, $measured_ms ms measured"
jq -en "$modelled_ms / $measured_ms | . >= 0.9 and . <= 1.1" >/dev/null
