#!/bin/sh
# Compares the median read latency that fio sees in a guest with the model's. It is a benchmark,
# for a quiet machine: see docs/reference/guest-timing.md. Arguments go to `ocssd vm`.
set -eu
ocssd=${OCSSD:-ocssd}
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM

# A core that has gone idle wakes slowly, and with cold caches. These loops yield to all other work,
# and end with this script.
if [ "${IDLE_CORES:-}" != 1 ]; then
    for _ in $(seq "$(nproc)"); do
        chrt --idle 0 sh -c "while kill -0 $$; do :; done" 2>/dev/null &
    done
fi

slowdown=20
# In microseconds and MB/s.
overhead=5 sense=60 erase=3000 channel=400 link=3200

cat >"$dir/guest.sh" <<'GUEST'
set -e
# A chunk is 4 MiB. The first is read, and the second, on the same PU, is erased.
fio="fio --output=/tmp/fio.log --eta=never --filename=$DRIVE --direct=1"
$fio --name=fill --rw=write --bs=64k --size=4m

# median READS [ANOTHER JOB]: in nanoseconds.
median() {
    reads=$1
    shift
    $fio --size=4m --io_size=1t --norandommap \
        --name=read --rw=randread --number_ios="$reads" --write_lat_log=/tmp/read --exitall "$@"
    [ "$(wc -l </tmp/read_lat.1.log)" -eq "$reads" ] || { cat /tmp/fio.log >&2 && exit 1; }
    cut -d, -f2 /tmp/read_lat.1.log | sort -n | sed -n "$((reads / 2 + 1))p"
    rm /tmp/read_*.log
}
median 2001
median 101 --name=erase --rw=trim --offset=4m --bs=4m
GUEST

for timing in off ${slowdown}x; do
    # Without metadata, Linux offers the raw drive as a block device. Nothing is to wear.
    "$ocssd" create "$dir/$timing.img" --profile small --set geometry.metadata=0 \
        --set defects.factory_bad=0 --set wear.endurance=100000000 \
        --set controller.overhead=${overhead}us --set controller.link_read=${link}MB/s \
        --set timing.read=${sense}us --set timing.erase=${erase}us \
        --set timing.channel=${channel}MB/s >/dev/null
    "$ocssd" vm "$dir/$timing.img" --timing "$timing" --script "$dir/guest.sh" --timeout 600 "$@" \
        >"$dir/$timing"
    if [ "$(grep -cx ' *[0-9][0-9]*' "$dir/$timing")" -ne 2 ]; then
        echo "the guest did not print two medians, but: $(cat "$dir/$timing")" >&2
        exit 1
    fi
done

paste "$dir/off" "$dir/${slowdown}x" | awk -v slowdown=$slowdown -v overhead=$overhead \
    -v sense=$sense -v erase=$erase -v channel=$channel -v link=$link '
    BEGIN {
        on_pu = sense + 4096 / channel
        name[1] = "read";              model[1] = overhead + on_pu + 4096 / link
        name[2] = "read behind erase"; model[2] = erase + on_pu
        printf "%-18s %9s %9s %9s %9s %7s\n", "median, us", slowdown "x", "off", "measured", "model", "error"
    }
    {
        measured = ($2 - $1) / 1000
        expected = slowdown * model[NR]
        printf "%-18s %9.0f %9.0f %9.0f %9.0f %+6.1f%%\n", name[NR], $2 / 1000, $1 / 1000, measured,
            expected, 100 * (measured / expected - 1)
    }'
