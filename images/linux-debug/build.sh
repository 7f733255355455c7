#!/bin/sh
# The kernel of guest `debug`: the newest source that Debian packages, with run-time checks, and
# with coverage for the block layer and the NVMe drivers.
set -eu
. ./debian.sh
. ./backports.sh

unpack_backports debian linux-source/trixie-backports
step "unpacking the source"
mkdir linux
tar -xf debian/usr/src/linux-source-*.tar.xz -C linux --strip-components=1 \
    --exclude=drivers/gpu/drm/amd/include
cd linux

step "configuring"
covered="block drivers/nvme"
# shellcheck disable=SC2086 # a list of words
find $covered -name Makefile -exec sed -i '$ a GCOV_PROFILE := y' {} +
cat ../base.config ../debug.config >ocssd.config
scripts/kconfig/merge_config.sh -n ocssd.config
if grep ^CONFIG_ ocssd.config | grep -vxFf .config; then
    echo "the options above were dropped: something they depend on is missing" >&2
    exit 1
fi

step "compiling, which takes about half an hour on two cores"
KBUILD_BUILD_USER=ocssd KBUILD_BUILD_HOST=ocssd make -j"$(nproc)" bzImage modules
make INSTALL_MOD_PATH=../installed DEPMOD=/sbin/depmod modules_install
release=$(cat include/config/kernel.release)
rm "../installed/lib/modules/$release/build"
mv ../installed/lib/modules "$OUT/modules"
cp arch/x86/boot/bzImage "$OUT/vmlinuz"
cp .config "$OUT/config"
cp vmlinux "$OUT"
mkdir "$OUT/symbols" "$OUT/coverage"
ln -s ../vmlinux "$OUT/symbols/vmlinux"
ln -s "../modules/$release/kernel" "$OUT/symbols/modules"
# gcov needs the source, and the compiler's notes on it.
# shellcheck disable=SC2086 # a list of words
find $covered \( -name '*.[ch]' -o -name '*.gcno' \) -exec cp --parents -t "$OUT/coverage" {} +
