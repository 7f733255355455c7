#!/bin/sh
# The kernel of guest `lightnvm`: Linux 5.10, the last long-term release with lightnvm and pblk.
set -eu
. ./debian.sh

unpack debian bullseye linux-source-5.10
step "unpacking the source"
mkdir linux
tar -xf debian/usr/src/linux-source-5.10.tar.xz -C linux --strip-components=1 \
    --exclude=drivers/gpu/drm/amd/include
cd linux

step "configuring"
# Since 5.10.114 lightnvm is marked as broken, which silently drops it from a configuration.
sed -i 's/ && BROKEN//' drivers/lightnvm/Kconfig
make tinyconfig
scripts/kconfig/merge_config.sh -m .config ../config
make olddefconfig
if grep ^CONFIG_ ../config | grep -vxFf .config; then
    echo "the options above were dropped: something they depend on is missing" >&2
    exit 1
fi

step "compiling, which takes a few minutes"
KBUILD_BUILD_USER=ocssd KBUILD_BUILD_HOST=ocssd make -j"$(nproc)" bzImage
cp arch/x86/boot/bzImage "$OUT/vmlinuz"
cp .config "$OUT/config"
