. /lib/ocssd.sh

for drive in $DRIVES; do
    pblk_recover "$drive" pblk0
    fio_verify /dev/pblk0 --verify_pattern=0x0c55d012 --rw=read
    fio_verify /dev/pblk0 --size=2m
    pblk_expect_no_errors pblk0
    pblk_remove pblk0
done
