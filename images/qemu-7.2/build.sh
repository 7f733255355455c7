#!/bin/sh
# Debian 12's QEMU, the oldest that the virtio disk is tested with.
set -eu
. ./debian.sh

unpack debian bookworm qemu-system-x86

mkdir "$OUT/libexec" "$OUT/share"
mv debian/usr/bin/qemu-system-x86_64 "$OUT/libexec"
mv debian/usr/lib/x86_64-linux-gnu "$OUT/lib"
# This release still keeps some libraries outside /usr.
[ ! -d debian/lib/x86_64-linux-gnu ] || cp -a debian/lib/x86_64-linux-gnu/. "$OUT/lib"
mv debian/usr/share/qemu debian/usr/share/seabios "$OUT/share"
install -m 755 launcher.sh "$OUT/qemu-system-x86_64"
