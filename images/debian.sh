# shellcheck shell=sh
# What every recipe starts with. A recipe runs in a scratch folder that holds its own files and
# this one, and leaves its results in $OUT.

# step TEXT: tells the user what is going on.
step() {
    echo "==> $*"
}

# unpack DIR SUITE PACKAGES [MMDEBSTRAP OPTION]...: unpacks Debian packages, with all they depend
# on, into DIR. Nothing is installed or run, so this needs no privileges.
unpack() {
    dir=$1 suite=$2 packages=$3
    shift 3
    step "fetching $packages from Debian $suite"
    mmdebstrap --mode=chrootless --variant=extract --architectures=amd64 --include="$packages" \
        --aptopt='Acquire::Retries "3"' "$@" "$suite" "$dir" ${OCSSD_MIRROR:+"$OCSSD_MIRROR"}
}
