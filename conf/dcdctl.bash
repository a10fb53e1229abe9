# shellcheck shell=bash
# Bash completion for dcdctl. Commands, flags, options and values come from its own --help.

_dcdctl_offer() {
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -W "$1" -- "$2")
}

_dcdctl_offer_files() {
    compopt -o filenames 2>/dev/null
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$1")
}

_dcdctl_offer_disks() {
    local file names=()
    for file in "${DCD_RUN_DIR:-/run/dcd}"/* "${DCD_CONFIG_DIR:-/etc/dcd}"/*.conf; do
        [[ ! -e $file ]] || names+=("$(basename "$file" .conf)")
    done
    # compgen would expand what a name holds.
    for file in "${names[@]}"; do
        [[ $file != "$1"* ]] || COMPREPLY+=("$file")
    done
}

_dcdctl_offer_values() {
    local syntax
    syntax=$("$1" options --help | sed -n "s/^  ${2//[^a-z-]/}=\([^ ]*\).*/\1/p")
    [[ $syntax != PATH* ]] || _dcdctl_offer_files "$3"
    _dcdctl_offer "$(tr '|' '\n' <<<"$syntax" | grep '^[a-z]')" "$3"
}

_dcdctl_option_names() {
    if [[ $2 == set ]]; then
        "$1" options --help | awk -F = '/^  [a-z-]+=/ { name = $1 } /\(live\)$/ { print name "=" }'
    elif [[ $2 == replace ]]; then
        "$1" options --help | sed -nE 's/^  ((cache|mirror|segment-size)[a-z-]*=).*/\1/p'
    else
        "$1" "$2" --help 2>/dev/null | sed -n 's/^  \([a-z-]*=\).*/\1/p' | sort -u
    fi
}

_dcdctl() {
    local program=${1/#\~/$HOME} command=${COMP_WORDS[1]} help
    local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
    COMPREPLY=()

    if ((COMP_CWORD == 1)); then
        help=$("$program" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p')
        _dcdctl_offer "$help --help --version" "$word"
    # Bash breaks NAME=VALUE into three words.
    elif [[ $word == = ]]; then
        _dcdctl_offer_values "$program" "$previous" ''
    elif [[ $previous == = ]]; then
        _dcdctl_offer_values "$program" "${COMP_WORDS[COMP_CWORD - 2]}" "$word"
    elif [[ $word == -* ]]; then
        help=$("$program" "$command" --help 2>/dev/null | sed -n 's/^  \(--[a-z-]*\).*/\1/p')
        _dcdctl_offer "$help --help" "$word"
    elif [[ $previous == --html || $word == */* || ($COMP_CWORD == 2 && $command == replay) ]]; then
        _dcdctl_offer_files "$word"
    elif [[ $COMP_CWORD == 2 &&
        $command =~ ^(status|top|set|replace|grow|scrub|detach|restart|serve)$ ]]; then
        _dcdctl_offer_disks "$word"
        ((${#COMPREPLY[@]})) || _dcdctl_offer_files "$word"
    else
        _dcdctl_offer "$(_dcdctl_option_names "$program" "$command")" "$word"
        if ((${#COMPREPLY[@]})); then
            compopt -o nospace 2>/dev/null
        else
            _dcdctl_offer_files "$word"
        fi
    fi
    return 0
}

complete -F _dcdctl dcdctl
