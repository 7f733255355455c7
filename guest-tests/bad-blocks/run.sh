. /lib/ocssd.sh

# 5% of 320 chunks is 16, give or take what the seed draws.
offline=$(count_chunks "$DRIVE" 320 offline)
expect "offline chunks" "$offline" -ge 10
expect "offline chunks" "$offline" -le 22

pblk_create "$DRIVE" pblk0
pblk_exercise pblk0
expect "offline chunks afterwards" "$(count_chunks "$DRIVE" 320 offline)" -eq "$offline"
