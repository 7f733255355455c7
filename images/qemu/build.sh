#!/bin/sh
# A QEMU with vfio-user, for hosts whose own is too old. It brings its libraries and its loader.
set -eu
. ./debian.sh
. ./backports.sh

unpack_backports debian qemu-system-x86/trixie-backports

mkdir "$OUT/libexec" "$OUT/share"
mv debian/usr/bin/qemu-system-x86_64 "$OUT/libexec"
mv debian/usr/lib/x86_64-linux-gnu "$OUT/lib"
mv debian/usr/share/qemu debian/usr/share/seabios "$OUT/share"
install -m 755 launcher.sh "$OUT/qemu-system-x86_64"
