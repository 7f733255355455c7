. /lib/ocssd.sh
. ./tables.sh

# A second target has to erase what the first one wrote. Garbage collection would erase too, but
# pblk can run out of lines if blocks fail while the drive is full.
pblk_create "$DRIVE" pblk0
dd if=/dev/zero of=/dev/pblk0 bs=1M count=16 conv=fsync
pblk_remove pblk0
expect "good entries before any erase" "$(tables | grep -cx 0)" -eq 320

pblk_create "$DRIVE" pblk0
fio_verify /dev/pblk0 --size=12m --verify_pattern=0x0c55d012
failed=$(sed 's/.*erase_failed=//' /sys/block/pblk0/pblk/errors)
pblk_remove pblk0

expect "erases that failed" "$failed" -gt 0
# pblk erases ahead, and may have met another while it stopped.
expect "grown bad entries, one for each plane" "$(tables | grep -cx 2)" -ge $((2 * failed))
save_tables
ask-host kill
