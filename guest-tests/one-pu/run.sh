. /lib/ocssd.sh

expect_geometry "$DRIVE" groups=1 punits=1 chunks=40 clba=128
pblk_create "$DRIVE" pblk0
pblk_exercise pblk0
