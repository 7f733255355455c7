. /lib/ocssd.sh

pblk_recover "$DRIVE" pblk0
e2fsck -fn /dev/pblk0
mount /dev/pblk0 /mnt
for file in /bin/busybox /bin/fio /lib/x86_64-linux-gnu/libc.so.6 /lib/x86_64-linux-gnu/libn*; do
    cmp "$file" "/mnt/${file##*/}"
done
pblk_expect_no_errors pblk0
