# The script of target `pblk`, and an example for target `script`.
. /lib/ocssd.sh
if [ "$FRESH" = 1 ]; then
    pblk_create "$DRIVE" pblk0
else
    pblk_recover "$DRIVE" pblk0
fi
workload /dev/pblk0
pblk_remove pblk0
