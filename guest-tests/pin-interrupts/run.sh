. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0
pblk_exercise pblk0
expect "interrupts on the pin" "$(awk '/IO-APIC.*nvme0q1/ { print $2 }' /proc/interrupts)" -gt 100
