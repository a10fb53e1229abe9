#!/bin/bash
# Installs what the tests need, builds, and runs them.
set -euo pipefail
cd "$(dirname "$0")/.."

usage() {
    cat <<'END'
Usage: scripts/test.sh [OPTION...] [WORD...]
Runs the tests whose path holds one of the words, such as unit, nbd/test_random or fuzz_config.
With no word, it runs them all.

  --pass LIST   some of plain,asan,tsan,fuzz (all four). asan includes UBSan
  --long        millions of power cuts, ten minutes of each fuzzer, and the opt-in tests
  --jobs N      tests to run at once (4, since many mostly wait)
  --no-install  do not look for missing packages
  --list        name the tests and stop

DCD_SEED seeds the random tests. Each test's output is kept in build/logs.
END
}

refuse() {
    echo "test.sh: $*" >&2
    exit 2
}

parse_arguments() {
    while (($#)); do
        case $1 in
        --pass) IFS=, read -ra passes <<<"${2:?needs a list}" && shift ;;
        --jobs) jobs=${2:?needs a number} && shift ;;
        --long) long=true ;;
        --no-install) install=false ;;
        --list) only_list=true ;;
        -h | --help) usage && exit ;;
        -*) refuse "unknown option '$1'; see --help" ;;
        *) words+=("$1") ;;
        esac
        shift
    done
    [[ $jobs =~ ^[1-9][0-9]*$ ]] || refuse "--jobs takes a number from 1"
}

is_chosen() {
    local word
    for word in "${words[@]:-}"; do
        [[ $1 == *"$word"* ]] && return
    done
    return 1
}

# The slow folders come first, so that no long test is left to run alone at the end.
# Guests, packages and scripts use the plain build only.
tests_of() {
    shopt -s nullglob
    local paths=(tests/{sim,nbd,unit}/test_*.{c,sh})
    case $1 in
    plain)
        paths=(tests/{guest,ship}/test_*.sh "${paths[@]}" tests/*/test_*.sh)
        ! $long || paths=(tests/*/optin_*.sh "${paths[@]}")
        ;;
    # The simulation and two slow unit tests run one thread at a time, so TSan could find no race.
    tsan)
        mapfile -t paths < <(printf '%s\n' tests/sim/test_*.sh tests/{nbd,unit}/test_*.{c,sh} |
            grep -vxE 'tests/unit/test_(gap|trace)\.c')
        ;;
    fuzz) paths=(tests/fuzz/fuzz_*.c) ;;
    esac
    printf '%s\n' "${paths[@]}" | awk '!seen[$0]++'
}

choose_tests() {
    local pass path
    for pass in "${passes[@]}"; do
        [[ $pass =~ ^(plain|asan|tsan|fuzz)$ ]] || refuse "unknown pass '$pass'; see --help"
        while read -r path; do
            ! is_chosen "$path" || queue+=("$pass $path")
        done < <(tests_of "$pass")
    done
    ((${#queue[@]})) || refuse "no test matches; --list names them"
}

folder_of() {
    [[ $1 == plain || $1 == fuzz ]] && echo "$build" || echo "$build/$1"
}

build_pass() {
    local pass=$1 folder entry path arguments=()
    folder=$(folder_of "$pass")
    for entry in "${queue[@]}"; do
        path=${entry#* }
        case $entry in
        "$pass tests/fuzz/"*) arguments=(fuzzers) ;;
        "$pass "*.c) arguments+=(all "$folder/${path%.c}") ;;
        "$pass "*) arguments+=(all) ;;
        esac
    done
    ((${#arguments[@]})) || return 0
    # Reports need only the line numbers of -g1, which builds faster.
    case $pass in
    asan) arguments+=("SANITIZE=address,undefined" "CFLAGS=-O1 -g1") ;;
    tsan) arguments+=(SANITIZE=thread "CFLAGS=-O1 -g1") ;;
    esac
    echo "Building for the $pass pass..."
    make --silent -j"$(nproc)" BUILD="$folder" "${arguments[@]}"
}

log_of() {
    local name=${2#tests/}
    echo "$logs/$1-${name//\//-}.log"
}

start_test() {
    local pass=$1 path=$2 limit=900 fuzz_seconds=10 folder log command
    folder=$(folder_of "$pass")
    log=$(log_of "$pass" "$path")
    local variables=(BUILD="$folder")
    if $long; then
        limit=14400 fuzz_seconds=600
        variables+=(DCD_TEST_LONG=1)
    fi
    case $path in
    tests/fuzz/*) command=(scripts/fuzz.sh "$(basename "${path#*/fuzz_}" .c)" "$fuzz_seconds") ;;
    *.c) command=("$folder/${path%.c}") ;;
    *) command=("$path") ;;
    esac
    if [[ $pass == [at]san ]]; then
        # In files, the reports of servers are seen even if a test ignores how they ended.
        variables+=(DCD_TEST_SANITIZED=1 {A,T}SAN_OPTIONS="log_path='$log.report'"
            UBSAN_OPTIONS="print_stacktrace=1:log_path='$log.report'")
    fi
    [[ $pass == plain ]] || command=("${fixed_addresses[@]}" "${command[@]}")
    env "${variables[@]}" timeout --verbose --kill-after=20 "$limit" "${command[@]}" \
        </dev/null >"$log" 2>&1 &
    running[$!]="$pass $path $SECONDS"
}

# Counts the cases of a cmocka program that ended with the given word.
count_cases() {
    { grep -aoE "\[ +$1 +\] [A-Za-z_][^ ]*$" "$2" || true; } | sort -u | wc -l
}

judge_test() {
    local status=$1 pass=$2 path=$3 began=$4 log report verdict=ok note=
    log=$(log_of "$pass" "$path")
    for report in "$log".report.*; do
        [[ ! -f $report ]] || { cat "$report" >>"$log" && status=1; }
    done
    local good bad idle
    good=$(count_cases OK "$log") bad=$(count_cases FAILED "$log") idle=$(count_cases SKIPPED "$log")
    if ((status == 77)); then
        verdict=skipped idle=1 note=$(tail -n 1 "$log")
    elif ((status != 0 || bad > 0)); then
        verdict=FAILED bad=$((bad > 0 ? bad : 1)) note="status $status"
        failures+=("$log")
    elif ((idle > 0)); then
        note="$idle skipped: $(grep -aim1 -E '^[^[]*skip' "$log" || true)"
    elif ((good == 0)); then
        good=1
    fi
    passed=$((passed + good)) failed=$((failed + bad)) skipped=$((skipped + idle))
    printf '%-7s %-5s %-44s %4ds  %s\n' "$verdict" "$pass" "$path" $((SECONDS - began)) "$note"
    # What a test has counted, such as power cuts, it may say on a line that begins so.
    sed -n 's/^Result: /              /p' "$log"
}

wait_until_fewer_than() {
    local pid status entry
    while ((${#running[@]} >= $1)); do
        sleep 0.25
        for pid in "${!running[@]}"; do
            ! kill -0 "$pid" 2>/dev/null || continue
            wait "$pid" && status=0 || status=$?
            read -ra entry <<<"${running[$pid]}"
            unset "running[$pid]"
            judge_test "$status" "${entry[@]}"
        done
    done
}

stop_tests() {
    kill -TERM "${!running[@]}" 2>/dev/null || true
    wait
    exit 130
}

build=${BUILD:-build} passes=(plain asan tsan fuzz) jobs=4 long=false install=true only_list=false
words=() queue=() running=() failures=() passed=0 failed=0 skipped=0
parse_arguments "$@"
choose_tests
if $only_list; then
    printf '%s\n' "${queue[@]}"
    exit
fi

if $install; then
    groups=(test)
    ! $long || groups+=(long)
    scripts/install-deps.sh "${groups[@]}"
fi
for pass in "${passes[@]}"; do
    build_pass "$pass" || { echo "The build failed." && echo "0 passed, 1 failed, 0 skipped" && exit 1; }
done

logs=$(realpath -m "$build/logs")
rm -rf "$logs"
mkdir -p "$logs"
PATH=$PATH:/usr/sbin:/sbin:$(realpath -m "$build/tools/usr/bin")
# Older sanitizers cannot cope with how widely newer kernels scatter the address space.
fixed_addresses=(setarch "$(uname -m)" --addr-no-randomize)
"${fixed_addresses[@]}" true 2>/dev/null || fixed_addresses=()

trap stop_tests INT TERM HUP
for entry in "${queue[@]}"; do
    wait_until_fewer_than "$jobs"
    start_test "${entry%% *}" "${entry#* }"
done
wait_until_fewer_than 1

for log in "${failures[@]}"; do
    printf '\n--- the end of %s\n' "$log"
    tail -n 60 "$log"
done
printf '\nFinished in %d min %d s.\n' $((SECONDS / 60)) $((SECONDS % 60))
echo "$passed passed, $failed failed, $skipped skipped"
((failed == 0))
