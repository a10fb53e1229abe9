#!/bin/bash
# Trying the removed rules takes long. That each still fits the source is checked at every change.
set -euo pipefail
exec tests/sim/optin_removed_sync.sh --apply
