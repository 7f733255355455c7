. /lib/ocssd.sh

# With every block in use, the kill finds garbage collection at work.
fio_verify "$DRIVE" --do_verify=0
mkfs.ext4 -q -F -E nodiscard "$DRIVE"
mount "$DRIVE" /mnt

while :; do
    dd if=/bin/fio of=/mnt/noise bs=64k count=16 conv=notrunc,fsync 2>/dev/null
done &
writer=$!

for n in $(seq 20); do
    dd if=/bin/fio of="/mnt/file-$n" bs=20000 skip="$n" count="$n" conv=fsync 2>/dev/null
done
kill -0 $writer
ask-host kill
