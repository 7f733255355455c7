#!/bin/sh
# The kernel in a user's own Debian packages, whose paths are the lines of $PACKAGES.
set -eu
. ./debian.sh

# The link makes packages from before and after the merge of /usr unpack alike.
mkdir -p debian/boot debian/usr/lib/modules
ln -s usr/lib debian/lib
echo "$PACKAGES" | while read -r package; do
    step "unpacking ${package##*/}"
    dpkg-deb --fsys-tarfile "$package" >files.tar
    tar -xf files.tar -C debian --keep-directory-symlink --no-same-owner
done

# Newer packages keep these two beside the modules, and older ones in /boot.
for name in vmlinuz config; do
    find debian/boot debian/usr/lib/modules -maxdepth 2 -type f \
        \( -name "$name" -o -name "$name-*" \) -exec mv {} "$OUT/$name" \;
done
for modules in debian/usr/lib/modules/*/kernel; do
    [ ! -d "$modules" ] || /sbin/depmod -b debian "$(basename "${modules%/kernel}")"
done
mv debian/usr/lib/modules "$OUT/modules"

debug=debian/usr/lib/debug
if [ -d $debug ]; then
    mkdir "$OUT/symbols"
    find $debug -type f -name 'vmlinux*' -exec mv {} "$OUT/symbols/vmlinux" \;
    find $debug -type d -name kernel -prune -exec mv {} "$OUT/symbols/modules" \;
fi
