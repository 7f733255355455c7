. /lib/ocssd.sh

pblk_create "$DRIVE" left 0 1
pblk_create "$DRIVE" right 2 3
pblk_exercise left &
pblk_exercise right
wait $!
