. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0
mkfs.ext4 -q /dev/pblk0
mount /dev/pblk0 /mnt

# This writer keeps the drive busy at the moment of the kill.
while :; do
    dd if=/dev/zero of=/mnt/noise bs=64k count=64 conv=notrunc,fsync 2>/dev/null
done &

for n in $(seq 20); do
    dd if=/bin/fio of="/mnt/file-$n" bs=20000 skip="$n" count="$n" conv=fsync 2>/dev/null
done
kill -0 $!
ask-host kill
