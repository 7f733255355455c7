. /lib/ocssd.sh

expect release "$(cut -d. -f1 /etc/debian_version)" = 13
for tool in bash ls lsblk blkzone fio strace mkfs.ext4 fsck.ext4 mkfs.xfs xfs_repair mkfs.btrfs \
    btrfs mkfs.f2fs fsck.f2fs; do
    case $(readlink -f "$(command -v $tool)") in
    "" | */busybox) fail "$tool is missing, or is BusyBox's" ;;
    esac
done
expect "the drive's blocks" "$(nvme id-ns "$DRIVE" -o json | tr -cd '[:alnum:]:,' | tr , '\n' |
    sed -n 's/^nsze://p')" -eq $(($(blockdev --getsize64 "$DRIVE") / 4096))

modprobe -a zonefs vfio_pci
grep -qw zonefs /proc/filesystems || fail "zonefs is not registered"
[ -c /dev/vfio/vfio ] || fail "VFIO has no device"

# The target's module loads on demand.
dmsetup create flakey --table "0 8192 flakey $DRIVE 8 3600 0"
echo through | dd of=/dev/mapper/flakey bs=4096 conv=sync,fsync status=none
expect "the second block" "$(dd if="$DRIVE" bs=4096 skip=1 count=1 status=none | head -n 1)" = through

# What test suites expect of a system.
grep -q ^CONFIG_BLK_DEV_NVME= "/boot/config-$(uname -r)" || fail "/boot has no configuration"
expect "the users of su and sudo" "$(su user -c 'id -un; sudo id -un' | xargs)" = "user root"
expect "a terminal's columns" "$(TERM=xterm tput cols)" -eq 80
udevadm settle
[ -b "$(losetup --find)" ] || fail "the loop driver is not loaded on demand"
dmsetup create linear --table "0 8192 linear $DRIVE 8192"
udevadm wait --timeout 60 /dev/mapper/linear /dev/disk/by-id/dm-name-linear

# xfstests links to these if it finds them, and its README has a user install them.
for library in libaio.so.1 libgdbm_compat.so.4 liburing.so.2; do
    [ -e /usr/lib/x86_64-linux-gnu/$library ] || fail "there is no $library"
done
