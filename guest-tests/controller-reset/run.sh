. /lib/ocssd.sh

pblk_create "$DRIVE" pblk0

# fio goes on until the last reset is over, so that each of them meets I/O.
while [ ! -e /tmp/enough ]; do
    fio_verify /dev/pblk0
done &

for _ in 1 2 3 4; do
    written=$(pblk_sectors pblk0 user)
    until [ "$(pblk_sectors pblk0 user)" -gt $((written + 1024)) ]; do
        kill -0 $! || fail "fio has stopped"
        usleep 20000
    done
    nvme reset /dev/nvme0
done
touch /tmp/enough
wait $!

expect "times the queues were set up" "$(dmesg | grep -c 'nvme0: .* default/read/poll queues')" -eq 5
expect "controller state" "$(cat /sys/class/nvme/nvme0/state)" = live
pblk_expect_no_errors pblk0
