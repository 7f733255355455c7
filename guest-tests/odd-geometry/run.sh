. /lib/ocssd.sh

expect_geometry "$DRIVE" groups=3 punits=3 chunks=27 clba=40
pblk_create "$DRIVE" pblk0
pblk_exercise pblk0
