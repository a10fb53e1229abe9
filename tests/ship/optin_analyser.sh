#!/bin/bash
# make lint, with clang's analyser following paths as far as it does by default.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh
need clang-format clang-tidy cppcheck shellcheck flake8 mypy

make --silent -j"$(nproc)" lint BUILD="$work" LINT_STEPS=225000
