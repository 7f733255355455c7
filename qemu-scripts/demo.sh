#!/bin/sh
# Boots Linux with pblk on a new drive, runs fio, and shows what the NAND went through.
# The drive is tiny, so that garbage collection starts within seconds.
set -eu
ocssd=${OCSSD:-ocssd}
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM

"$ocssd" create "$dir/demo.img" --set geometry.chunks=32 --set geometry.sectors=64

"$ocssd" vm "$dir/demo.img" --timeout 600 <<'GUEST'
set -e
. /lib/ocssd.sh
echo "== Linux $(uname -r) sees:"
nvme lnvm list
pblk_create "$DRIVE" pblk0
for pass in 1 2; do
    echo "== fio writes all of /dev/pblk0 at random and verifies it, pass $pass of 2:"
    fio_verify /dev/pblk0 >/tmp/fio.log || fail "$(cat /tmp/fio.log)"
    grep -E 'err=|READ:|WRITE:' /tmp/fio.log
done
echo "== Sectors that pblk wrote for fio, for garbage collection and as padding:"
cat /sys/block/pblk0/pblk/write_amp_mileage
pblk_remove pblk0
GUEST

echo "== The NAND afterwards:"
"$ocssd" info "$dir/demo.img"
