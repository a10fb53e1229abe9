#!/bin/bash
# Checks what each file of src and plugin includes. Usage: scripts/check-layers.sh [ROOT]
set -euo pipefail
cd "${1:-$(dirname "$0")/..}"

# The folders of src, top to bottom. Each uses only rows below its own, and of a folder X only
# X/X.h. A toolbox (*) has files that stand alone, and so a header for each. A folder inside another
# is a folder like any other. The two servers, plugin and src/ublk, lie above them all, and use dcd.h
# alone.
rows='
cli
attach replay/report
api replay
control replay/trace
control/status
host succession
host/local host/nbd
host/probe host/tasks
options sim sim/model
os*
engine
volume
destage readcache
backing
cache
log policy
handover store
format
base*
'

find src plugin -name '*.[ch]' | LC_ALL=C sort | ROWS=$rows awk '
function folder_of(path) { return sub(/\/[^\/]*$/, "", path) ? path : "" }
function name_of(path) { sub(/.*\//, "", path); return path }

function complain(text) {
    print file ":" line ": " text > "/dev/stderr"
    failed = 1
}

function is_server(path) { return path ~ /^(plugin|src\/ublk)\// }

function check_server(header) {
    if (header != "dcd.h" && !((folder_of(file) "/" header) in exists))
        complain((file ~ /^plugin/ ? "the plugin" : "dcd-ublk") " includes " header \
                 "; use dcd.h alone, and add to it what is missing")
}

function check_source(header,    theirs, door) {
    theirs = folder_of(header)
    door = theirs "/" name_of(theirs) ".h"
    if (header == "dcd.h" || theirs == mine)
        return
    if (!(theirs in row))
        complain(header " is in no folder of the table; give its path from src, or add the folder")
    else if ((mine in row) && row[theirs] <= row[mine])
        complain(mine " includes " header ", which is not below it; move what they share down, " \
                 "or have " theirs " pass it in")
    else if (header != door && !(theirs in is_toolbox))
        complain(header " is private to " theirs "; include " door ", and declare there what is needed")
}

function check_include(text,    header) {
    header = text
    sub(/^[^"<]*["<]/, "", header)
    sub(/[">].*/, "", header)
    if (header ~ /(^|\/)\.\.?\//)
        complain(header " is a relative path; give the path from src")
    else if (text ~ /^[^"]*</ && !(("src/" header) in exists))
        return
    else if (is_server(file))
        check_server(header)
    else
        check_source(header)
}

BEGIN {
    for (r = split(ENVIRON["ROWS"], rows, "\n"); r > 0; r--)
        for (i = split(rows[r], names, " "); i > 0; i--) {
            if (sub(/\*$/, "", names[i]))
                is_toolbox[names[i]]
            row[names[i]] = r
        }
}

{ exists[files[NR] = $0] }

END {
    for (n = 1; n <= NR; n++) {
        file = files[n]
        mine = folder_of(substr(file, length("src/") + 1))
        line = 1
        if (!is_server(file) && !(mine in row) && !told[mine]++)
            complain("src/" mine " is not in the table; give it a row in scripts/check-layers.sh")
        for (; (getline text < file) > 0; line++)
            if (text ~ /^[ \t]*#[ \t]*include[ \t]*["<]/)
                check_include(text)
        close(file)
    }
    exit failed
}'
