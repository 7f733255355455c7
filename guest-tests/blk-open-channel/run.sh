. /lib/ocssd.sh

chunk=$((64 * 4096))
unit=$((4 * 4096))
# put OFFSET BYTES and get OFFSET BYTES; the offset must be a multiple of the size.
put() {
    fio --name=put --filename="$DRIVE" --direct=1 --rw=write --offset="$1" --bs="$2" --size="$2" \
        --buffer_pattern=0x61 --output=/dev/null
}
get() {
    dd if="$DRIVE" bs="$2" skip=$(($1 / $2)) count=1 2>/dev/null | md5sum
}
refused() {
    if "$@"; then fail "the drive accepted: $*"; fi
}

expect size "$(blockdev --getsize64 "$DRIVE")" -eq $((8 * chunk))
expect "smallest write" "$(cat "/sys/block/${DRIVE##*/}/queue/minimum_io_size")" -eq $unit

put $chunk $unit
refused put $chunk $unit
refused put $((chunk + 2 * unit)) $unit
refused put $((chunk + unit)) 4096
put $((chunk + unit)) $unit
refused blkdiscard -o $chunk -l $unit "$DRIVE"
expect data "$(get $chunk $unit)" = "$(head -c $unit /dev/zero | tr '\0' a | md5sum)"

blkdiscard -o $chunk -l $chunk "$DRIVE"
expect "after the reset" "$(get $chunk $chunk)" = "$(head -c $chunk /dev/zero | md5sum)"
put $chunk $unit

blkdiscard "$DRIVE"
fio_verify "$DRIVE" --rw=write --iodepth=1
