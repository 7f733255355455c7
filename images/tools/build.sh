#!/bin/sh
# The programs of both guests, as an initramfs. They come from Debian 11 because its nvme-cli
# still has the `lnvm` commands.
set -eu
. ./debian.sh

unpack debian bullseye busybox-static,fio,nvme-cli,e2fsprogs
step "packing the programs and their libraries"
lib=lib/x86_64-linux-gnu
mkdir -p root/bin root/dev root/etc root/lib64 "root/$lib" root/mnt root/proc root/sys root/tmp
cp -L "debian/$lib/ld-linux-x86-64.so.2" root/lib64
cp debian/etc/mke2fs.conf root/etc

cp debian/bin/busybox root/bin
for applet in $(root/bin/busybox --list); do
    [ -e "root/bin/$applet" ] || ln -s busybox "root/bin/$applet"
done

for program in usr/bin/fio usr/sbin/nvme sbin/mkfs.ext4 sbin/e2fsck sbin/dumpe2fs sbin/debugfs; do
    cp -L --remove-destination "debian/$program" root/bin
    root/lib64/ld-linux-x86-64.so.2 --inhibit-cache --list \
        --library-path "debian/$lib:debian/usr/$lib:debian/usr/$lib/ceph" "debian/$program" >needed
    awk '$3 ~ /^debian/ { print $3 }' needed | xargs cp -L -t "root/$lib"
done
ln -s e2fsck root/bin/fsck.ext4
ln -s /proc/mounts root/etc/mtab

(cd root && find . | cpio --quiet -o -H newc -R 0:0) >"$OUT/tools.cpio"
