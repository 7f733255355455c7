. /lib/ocssd.sh
. ./tables.sh

expect "grown bad entries" "$(tables | grep -cx 2)" -gt 0
expect "checksum of the tables" "$(tables | md5sum)" = "$(saved_tables | md5sum)"
pblk_recover "$DRIVE" pblk0
fio_verify /dev/pblk0 --size=12m --verify_pattern=0x0c55d012 --rw=read
