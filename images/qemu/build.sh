#!/bin/sh
# A QEMU with vfio-user, for hosts whose own is too old. It brings its libraries and its loader.
set -eu
. ./debian.sh

# mmdebstrap expands $1 in the hook. Backports live on whichever mirror it chose for trixie.
# shellcheck disable=SC2016
unpack debian trixie qemu-system-x86/trixie-backports \
    --aptopt='APT::Default-Release "trixie-backports"' \
    --setup-hook='cd "$1/etc/apt" &&
        sed -n "s/ trixie main/ trixie-backports main/p" sources.list >sources.list.d/backports.list'

mkdir "$OUT/libexec" "$OUT/share"
mv debian/usr/bin/qemu-system-x86_64 "$OUT/libexec"
mv debian/usr/lib/x86_64-linux-gnu "$OUT/lib"
mv debian/usr/share/qemu debian/usr/share/seabios "$OUT/share"
install -m 755 launcher.sh "$OUT/qemu-system-x86_64"
