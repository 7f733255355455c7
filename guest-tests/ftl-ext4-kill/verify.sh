. /lib/ocssd.sh

dumpe2fs -h "$DRIVE" | grep -q needs_recovery || fail "the file system was not cut off"
mount "$DRIVE" /mnt
for n in $(seq 20); do
    dd if=/bin/fio bs=20000 skip="$n" count="$n" 2>/dev/null | cmp - "/mnt/file-$n"
done
umount /mnt
e2fsck -fn "$DRIVE"
