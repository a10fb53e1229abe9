#!/bin/bash
# make lint notices a function that can release the engine's mutex and does not say WAITS.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need clang-tidy

cp -a Makefile .clang-tidy mk include src "$work"

tidy() {
    printf '%s\n' '#include "base/context.h"' 'void nap(struct context *context);' \
        "$1 void nap(struct context *context) { context_sleep_until(context, 1); }" >"$work/src/base/nap.c"
    make --silent --always-make -C "$work" BUILD=build build/lint/src/base/nap.c.tidy 2>&1
}

tidy WAITS || fail "a function that is marked was refused"
! report=$(tidy '') || fail "a function that waits need not say so"
expect "$report" "calling function 'context_sleep_until' requires"
