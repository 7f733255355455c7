. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0
for size in 64k 4k 512k; do
    fio_verify /dev/pblk0 --bs=$size
done

expect "sectors written" "$(pblk_sectors pblk0 user)" -ge $((2 * 2 * 2 * 48 * 64))
expect "sectors moved by garbage collection" "$(pblk_sectors pblk0 gc)" -gt 0
pblk_expect_no_errors pblk0
pblk_remove pblk0
