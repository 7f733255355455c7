. /lib/ocssd.sh

n=0
for drive in $DRIVES; do
    disk=pblk$n
    n=$((n + 1))
    pblk_recover "$drive" $disk
    fio_verify /dev/$disk --verify_pattern=0x0c55d012 --rw=read
    # Without a free line, the writes would hang until the time limit.
    expect "pblk's reports of no free line" "$(dmesg | grep -c 'no free lines')" -eq 0
    fio_verify /dev/$disk --size=2m
    pblk_expect_no_errors $disk
    pblk_remove $disk
done
