#!/bin/sh
# A guest's root disk: the userland of the Debian release $SUITE, the packages $WITH, and the
# kernel's modules from the folder $MODULES, if that is set.
set -eu
. ./debian.sh

system=base-files,base-passwd,bash,busybox-static,coreutils,diffutils,findutils,grep,gzip,kmod
system=$system,libc-bin,libstdc++6,mawk,mount,ncurses-base,procps,sed,tar,util-linux
storage=btrfs-progs,dmsetup,e2fsprogs,f2fs-tools,fdisk,fio,nvme-cli,strace,xfsprogs
# What blktests, xfstests and other test suites expect of a system. Without the package that stands
# alone, udev would bring all of systemd.
suites=acl,attr,bc,blktrace,bsdextrautils,cryptsetup-bin,expect,file,gawk,libcap2-bin,ncurses-bin
suites=$suites,parted,pciutils,perl,psmisc,quota,sudo,systemd-standalone-sysusers,udev
suites=$suites,libgdbm-compat4t64,liburing2,util-linux-extra,uuid-runtime,xfsdump
[ "$SUITE" = bullseye ] || storage=$storage,$suites
step "fetching the userland of Debian $SUITE${WITH:+, with $WITH}"
unpack root "$SUITE" "$system,$storage${WITH:+,$WITH}" >/dev/null

step "making the root disk"
# No maintainer script has run, so the little that programs need of them is done here.
cp root/usr/share/base-passwd/passwd.master root/etc/passwd
cp root/usr/share/base-passwd/group.master root/etc/group
echo "127.0.0.1 localhost" >root/etc/hosts
rm -rf root/etc/apt root/etc/hostname root/etc/resolv.conf root/usr/share/doc root/usr/share/locale
mkdir -p root/dev root/mnt root/opt root/run root/usr/local/bin
ln -sf ../proc/self/mounts root/etc/mtab
ln -sf mawk root/usr/bin/awk
[ ! -L root/usr/bin/gcc ] || ln -sf gcc root/usr/bin/cc
root/sbin/ldconfig -r root
[ -z "${MODULES-}" ] || cp -R "$MODULES" root/usr/lib
[ "$SUITE" = bullseye ] || . ./for-suites.sh

# A script that was written for BusyBox runs here too: bash takes its syntax, which dash does not,
# and it supplies the commands that no package has.
ln -sf bash root/bin/sh
for applet in $(root/bin/busybox --list); do
    [ -n "$(find root/bin/ root/sbin/ root/usr/bin root/usr/sbin -maxdepth 1 -name "$applet")" ] ||
        ln -s /bin/busybox "root/usr/bin/$applet"
done

# The files belong to whoever built them, and a set-user-ID `mount` would stop being root.
chmod -R u+rX,ug-s root
# For --copy, which must know a folder from a file. /bin and the like may be links into /usr.
find root -mindepth 1 -printf '%Y %P\n' | sed -E 'p; s,^(.) usr/(s?bin|lib)/,\1 \2/,' | uniq >"$OUT/listing"

lib=root/lib/x86_64-linux-gnu
fetched() {
    "$lib/ld-linux-x86-64.so.2" --library-path "$lib:root/usr/lib/x86_64-linux-gnu" "$@"
}
MKE2FS_CONFIG=root/etc/mke2fs.conf fetched root/sbin/mke2fs -q -t ext4 -m 0 \
    -O ^has_journal,^metadata_csum,^resize_inode,uninit_bg -E root_owner=0:0 -d root \
    "$OUT/root.img" $(($(du -sm root | cut -f1) + 8192))M

# sudo trusts only files of root's, and su and sudo must become root whoever runs them.
if [ "$SUITE" != bullseye ]; then
    {
        find root \( -path '*/sudo*' -o -name su \) -printf 'sif /%P uid 0\nsif /%P gid 0\n'
        printf 'sif /usr/bin/%s mode 0104755\n' su sudo
    } | fetched root/sbin/debugfs -w -f - "$OUT/root.img" >/dev/null
fi
