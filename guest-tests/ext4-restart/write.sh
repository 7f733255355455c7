. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0
mkfs.ext4 -q /dev/pblk0
mount /dev/pblk0 /mnt
cp /bin/busybox /bin/fio /lib/x86_64-linux-gnu/libc.so.6 /lib/x86_64-linux-gnu/libn* /mnt
umount /mnt
pblk_remove pblk0
