#!/bin/bash
# Copies the table of options from dcdctl into the manuals. With --check, it only compares.
set -euo pipefail
cd "$(dirname "$0")/.."

# A line for each option: name, syntax, default, help and "yes" if it is live, between tabs.
table() {
    "${BUILD:-build}/dcdctl" options --help | awk '
        function finish() {
            live = sub(/ \(live\)$/, "", help) ? "yes" : ""
            if (name) print name "\t" syntax "\t" fallback "\t" substr(help, 2) "\t" live
        }
        /^  [a-z-]+=/ {
            finish()
            split($1, parts, "="); name = parts[1]; syntax = parts[2]
            fallback = $3; sub(/\)$/, "", fallback); help = ""
        }
        name && sub(/^      /, " ") { help = help $0 }
        END { finish() }'
}

as_markdown() {
    echo '| Option | Default | Live | Meaning |'
    echo '|---|---|---|---|'
    sed 's/|/\\|/g' | awk -F '\t' '{
        print "| `" $1 "=" $2 "` | " ($3 == "" ? "" : "`" $3 "`") " | " $5 " | " $4 " |"
    }'
}

as_roff() {
    sed 's/-/\\-/g' | awk -F '\t' '{
        print ".TP\n\\fB" $1 "=\\fR" $2 "\n" $4
        if ($3 != "") print "The default is \\fB" $3 "\\fR."
        if ($5) print "(Live.)"
    }'
}

# Prints the file with standard input in place of what lies between its two markers.
with_table() {
    grep -q 'Begin options' "$1"
    sed '/Begin options/q' "$1"
    cat
    sed -n '/End options/,$p' "$1"
}

# Takes the table, in the file's own form, on standard input.
update() {
    local wanted
    wanted=$(with_table "$1")
    if [[ $mode != --check ]]; then
        printf '%s\n' "$wanted" >"$1"
    elif ! diff -u "$1" - <<<"$wanted"; then
        echo "$1 differs from the table of options; run scripts/update-manuals.sh"
        return 1
    fi
}

mode=${1:-}
rows=$(table)
as_markdown <<<"$rows" | update docs/options.md
as_roff <<<"$rows" | update man/nbdkit-dcd-plugin.1
