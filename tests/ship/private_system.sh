# shellcheck shell=bash
# Lets a test install dcd for real, where only that test can see it.

# Runs this test again in a mount namespace of its own, with the system's folders overlaid.
enter_private_system() {
    local folder
    if [[ -z ${DCD_PRIVATE_LAYERS:-} ]]; then
        [[ $EUID == 0 ]] || skip "installing for an ordinary user takes root"
        unshare --mount true || skip "no mount namespace can be made here"
        DCD_PRIVATE_LAYERS=${work:?} unshare --mount --propagation private "$0"
        exit
    fi
    mount -t tmpfs layers "$DCD_PRIVATE_LAYERS" || skip "nothing can be mounted here"
    [[ -L /lib ]] || skip "/lib is not a link into /usr, so it would not be overlaid"
    for folder in usr etc var/lib var/cache var/log; do
        local layer=$DCD_PRIVATE_LAYERS/$folder
        mkdir -p "$layer/upper" "$layer/work"
        mount -t overlay overlay "/$folder" \
            -o "lowerdir=/$folder,upperdir=$layer/upper,workdir=$layer/work" ||
            skip "/$folder cannot be overlaid here"
    done
    # An installation must not find the host's udev and systemd.
    for folder in /run/udev /run/systemd; do
        [[ ! -d $folder ]] || mount -t tmpfs empty "$folder"
    done
}

# Uses what is installed, with nothing of the checkout in reach of the paths.
use_as_ordinary_user() {
    chmod 755 "$work"
    install -d -o nobody "$work/home"
    setpriv --reuid=nobody --regid=nogroup --clear-groups \
        env -i --chdir="$work/home" PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin \
        bash -euxo pipefail -s "$1" <tests/ship/ordinary_user.sh
}
