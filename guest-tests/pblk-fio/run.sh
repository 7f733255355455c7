. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0
fio_verify /dev/pblk0 --bs=4k
fio_verify /dev/pblk0 --bs=64k
fio_verify /dev/pblk0 --bs=1m --iodepth=2
fio_verify /dev/pblk0 --bs=128k --rw=write

expect "sectors written" "$(pblk_sectors pblk0 user)" -ge $((2 * 2 * 4 * 32 * 64))
expect "sectors moved by garbage collection" "$(pblk_sectors pblk0 gc)" -gt 0
pblk_expect_no_errors pblk0
pblk_remove pblk0
