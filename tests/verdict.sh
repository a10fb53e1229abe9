# shellcheck shell=bash
# How a test script ends early. scripts/test.sh takes status 77 for a skip.

skip() {
    echo "skipped: $*"
    exit 77
}

fail() {
    echo "FAILED: $*" >&2
    exit 1
}
