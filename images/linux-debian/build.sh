#!/bin/sh
# Debian's own kernel with all its modules: that of Debian 13, or the newest if $BACKPORTS is set.
# With it comes an initramfs that holds only BusyBox, from which a guest goes on to its root disk.
set -eu
. ./debian.sh
. ./backports.sh

if [ -n "${BACKPORTS-}" ]; then
    unpack_backports debian linux-image-amd64/trixie-backports,busybox-static,zstd
else
    unpack debian trixie linux-image-amd64,busybox-static,zstd
fi
# Newer packages keep these two beside the modules, and older ones in /boot.
for name in vmlinuz config; do
    find debian -maxdepth 5 -type f \( -path "debian/boot/$name-*" -o -path "*/modules/*/$name" \) \
        -exec mv {} "$OUT/$name" \;
done

# An emulated processor takes seconds to unpack the kernel and the file systems' modules, so that is
# done here. The bzImage's header gives its setup sectors, and its payload's offset and length.
step "unpacking the kernel and indexing its modules"
release=$(ls debian/usr/lib/modules)
lib=$PWD/debian/usr/lib/x86_64-linux-gnu
[ -e debian/lib ] || ln -s usr/lib debian/lib
header() {
    od -An -tu"$1" -j"$2" -N"$1" "$OUT/vmlinuz"
}
fetched() {
    "$lib/ld-linux-x86-64.so.2" --library-path "$lib" "$@"
}
tail -c +$((($(header 1 0x1f1) + 1) * 512 + $(header 4 0x248) + 1)) "$OUT/vmlinuz" |
    head -c $(($(header 4 0x24c) - 4)) | fetched debian/usr/bin/zstd -dq -o "$OUT/vmlinux"
find "debian/lib/modules/$release/kernel/fs" -name '*.ko.xz' -exec xz -d {} +
fetched --argv0 depmod debian/usr/bin/kmod -C /dev/null -b "$PWD/debian" "$release"

mkdir -p root/bin root/dev root/proc root/sys root/tmp
cp debian/usr/bin/busybox root/bin
for applet in $(root/bin/busybox --list); do
    [ -e "root/bin/$applet" ] || ln -s busybox "root/bin/$applet"
done
(cd root && find . | cpio --quiet -o -H newc -R 0:0) >"$OUT/boot.cpio"
mv debian/usr/lib/modules "$OUT/modules"
