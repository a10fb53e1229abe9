#!/bin/bash
# scripts/test.sh counts rightly, and fails for each way in which a test can.
# shellcheck source=tests/ship/common.sh
. tests/ship/common.sh

mkdir -p "$work/scripts" "$work/tests/unit"
cp scripts/test.sh "$work/scripts"
echo 'all:' >"$work/Makefile"
add_test() {
    printf '#!/bin/bash\n%s\n' "$2" >"$work/tests/unit/test_$1.sh"
    chmod +x "$work/tests/unit/test_$1.sh"
}
add_test good true
add_test skip 'echo skipped: no reason; exit 77'
add_test cases 'printf "[       OK ] a\n[       OK ] b\n[  SKIPPED ] c\n[  SKIPPED ] c\n"'
add_test bad 'exit 1'
add_test crash 'echo "[       OK ] a"; kill -KILL $$'
add_test leak "echo leak >'$work/build/logs/asan-unit-test_leak.sh.log.report.1'"

# ends_with STATUS LINE ARGUMENT...
ends_with() {
    local status=0 last
    last=$(BUILD=build "$work/scripts/test.sh" --no-install "${@:3}" | tail -n 1) || status=$?
    [[ "$status $last" == "$1 $2" ]] || fail "${*:3} gave $status and: $last"
}
ends_with 0 '3 passed, 0 failed, 2 skipped' --pass plain good skip cases
ends_with 1 '2 passed, 2 failed, 0 skipped' --pass plain good bad crash
ends_with 1 '0 passed, 1 failed, 0 skipped' --pass asan leak
ends_with 2 '' no-such-test
