. /lib/ocssd.sh

set -- 1 2 4 2
n=0
for drive in $DRIVES; do
    expect_geometry "$drive" version=1 num_planes="$1"
    pblk_create "$drive" pblk$n
    fio_verify /dev/pblk$n
    # The second pass has a pattern, so that recovery cannot pass with stale copies.
    fio_verify /dev/pblk$n --verify_pattern=0x0c55d012 --end_fsync=1
    expect "sectors moved by garbage collection" "$(pblk_sectors pblk$n gc)" -gt 0
    pblk_expect_no_errors pblk$n
    n=$((n + 1))
    shift
done

# pblk's flush leaves the last pairs of an MLC block unfinished. Only its removal completes them.
pblk_remove pblk3
ask-host kill
