. /lib/ocssd.sh

sysfs=/sys/block/${DRIVE##*/}
# The page cache forgets a device when it is closed, so this reads the disk.
mib() {
    dd if="$1" bs=1M skip="$2" count=1 2>/dev/null | md5sum
}

expect queues "$(find "$sysfs/mq" -mindepth 1 -maxdepth 1 | wc -l)" -eq 2
expect "block size" "$(cat "$sysfs/queue/logical_block_size")" -eq 4096
expect serial "$(cut -c -5 "$sysfs/serial")" = OCSSD
expect cache "$(cat "$sysfs/cache_type")" = "write back"
expect "largest write of zeroes" "$(cat "$sysfs/queue/write_zeroes_max_bytes")" -gt 0

fio_verify "$DRIVE" --bs=16k --size=4M --offset_increment=4M --numjobs=2 \
    --cpus_allowed=0,1 --cpus_allowed_policy=split
kept=$(mib "$DRIVE" 2)
blkdiscard -o 0 -l 1048576 "$DRIVE"
expect discarded "$(mib "$DRIVE" 0)" = "$(mib /dev/zero 0)"

echo "write through" >"$sysfs/cache_type"
expect cache "$(cat "$sysfs/cache_type")" = "write through"
fio_verify "$DRIVE" --size=1M

# Binding the driver again resets the device and restarts its queues, as a reboot does.
device=$(basename "$(readlink "$sysfs/device")")
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/unbind
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/bind
expect "after the reset" "$(mib "$DRIVE" 2)" = "$kept"
