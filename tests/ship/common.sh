# shellcheck shell=bash
# For the tests of what is shipped around the programs. Source it from the repository's root.
set -euo pipefail
# shellcheck source=tests/verdict.sh
. tests/verdict.sh

BUILD=$(realpath "${BUILD:-build}")
PATH=$PATH:/usr/sbin:/sbin
work=$(mktemp -d -t dcd-ship.XXXXXX)
trap 'rm -rf "$work"' EXIT
unset MAKEFLAGS MAKELEVEL

need() {
    local program
    for program in "$@"; do
        command -v "$program" >/dev/null || skip "$program is missing; run scripts/install-deps.sh"
    done
}

# expect TEXT PART: the text must hold the part.
expect() {
    [[ $1 == *"$2"* ]] || fail "wanted '$2' in: $1"
}

# eventually COMMAND...: it must succeed within two minutes.
eventually() {
    for _ in {1..1200}; do
        "$@" && return
        sleep 0.1
    done
    fail "this never came true: $*"
}

install_under() {
    make --silent install BUILD="$(realpath --relative-to=. "$BUILD")" "$@" >"$work/install.log"
}
