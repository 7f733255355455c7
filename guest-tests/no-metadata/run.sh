. /lib/ocssd.sh

expect "metadata bytes" "$(nvme id-ns "$DRIVE" | sed -n 's/^lbaf.* ms:\([0-9]*\).*in use.*/\1/p')" -eq 0
pblk_create "$DRIVE" pblk0
pblk_exercise pblk0
