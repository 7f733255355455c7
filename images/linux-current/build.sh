#!/bin/sh
# The kernel of guest `current`: Debian's own, with the one module that the guest needs.
set -eu
. ./debian.sh

unpack debian trixie linux-image-cloud-amd64
cp debian/boot/vmlinuz-* "$OUT/vmlinuz"
cp debian/boot/config-* "$OUT/config"

mkdir -p root/ocssd/modules
xz -dc debian/usr/lib/modules/*/kernel/drivers/block/virtio_blk.ko.xz \
    >root/ocssd/modules/virtio_blk.ko
(cd root && find . | cpio --quiet -o -H newc -R 0:0) >"$OUT/modules.cpio"
