. /lib/ocssd.sh

first=${DRIVES% *} second=${DRIVES#* }
expect_geometry "$first" groups=1 punits=2 chunks=32 clba=64
expect_geometry "$second" groups=2 punits=2 chunks=30 clba=32

pblk_create "$first" first
pblk_create "$second" second
pblk_exercise first &
pblk_exercise second
wait $!
