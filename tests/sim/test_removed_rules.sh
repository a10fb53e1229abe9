#!/bin/bash
# Trying the removed rules takes long. That each still fits the source is checked at every change.
set -euo pipefail
exec "$(dirname "$0")/optin_removed_sync.sh" --apply
