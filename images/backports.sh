# shellcheck shell=sh
# For the recipes that need something newer than Debian 13 has.

# unpack_backports DIR PACKAGES: is like `unpack`, but prefers the packages of trixie-backports.
unpack_backports() {
    # mmdebstrap expands $1 in the hook. Backports live on whichever mirror it chose for trixie.
    # shellcheck disable=SC2016
    unpack "$1" trixie "$2" --aptopt='APT::Default-Release "trixie-backports"' \
        --setup-hook='cd "$1/etc/apt" &&
            sed -n "s/ trixie main/ trixie-backports main/p" sources.list >sources.list.d/backports.list'
}
