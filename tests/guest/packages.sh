# shellcheck shell=bash
# Unpacks the distribution's kernel packages into a folder. Nothing is installed, so the host's own
# kernel and boot loader stay as they are, and root is not needed.

# Prints the name of the package that stands for the current kernel's KIND: image or headers.
kernel_metapackage() {
    local flavour
    for flavour in ${GUEST_LINUX:+$GUEST_LINUX-}{amd64,generic}; do
        if [[ -n $(apt-cache depends "linux-$1-$flavour" 2>/dev/null | sed -n /Depends:/p) ]]; then
            echo "linux-$1-$flavour"
            return
        fi
    done
    echo "apt knows no linux-$1-$flavour, nor its like for amd64; run apt-get update" >&2
    return 1
}

# Prints the parts of the kernel that PACKAGE depends on, at any depth.
kernel_parts() {
    local part
    for part in $(apt-cache depends "$1" |
        sed -En 's/^ *Depends: (linux-(image|binary|modules|headers|kbuild|base)-[a-z-]*[0-9].*)/\1/p'); do
        echo "$part"
        kernel_parts "$part"
    done
}

# unpack_packages FOLDER PACKAGE...
unpack_packages() {
    local folder=$1 archive
    shift
    mkdir -p "$folder/archives"
    if ! (cd "$folder/archives" && apt-get download -qq "$@") >"$folder/apt.log" 2>&1; then
        echo "cannot download $*; run apt-get update ($(tail -n 1 "$folder/apt.log"))" >&2
        return 1
    fi
    for archive in "$folder"/archives/*.deb; do
        dpkg-deb -x "$archive" "$folder" || return
    done
}

# unpack_kernel FOLDER KIND
unpack_kernel() {
    local metapackage parts
    metapackage=$(kernel_metapackage "$2") || return
    mapfile -t parts < <(kernel_parts "$metapackage" | sort -u)
    unpack_packages "$1" "${parts[@]}"
}
