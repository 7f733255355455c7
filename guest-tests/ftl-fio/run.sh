. /lib/ocssd.sh

# Large blocks leave out the disk's tail, so three passes would fall just short.
for size in 64k 4k 16k 64k; do
    fio_verify "$DRIVE" --bs=$size
done

sysfs=/sys/block/${DRIVE##*/}
expect "sectors written" "$(awk '{ print $7 }' "$sysfs/stat")" -ge $((3 * $(cat "$sysfs/size")))
