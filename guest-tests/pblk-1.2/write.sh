. /lib/ocssd.sh

# Tells whether pblk's GC is at rest, and its open line at least half written.
is_settled() {
    grep -q gc_active=0 "/sys/block/$1/pblk/gc_state" &&
        awk -F '[:,/ ]+' '$1 == "data" { ok = 2 * $4 >= $13 } END { exit !ok }' \
            "/sys/block/$1/pblk/lines"
}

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

# After a kill in a line's first writes, pblk recovers with no line to go on to: see
# pblk-findings.md. GC decides where the writes ended, so go on past that, with the same data.
for disk in pblk0 pblk1 pblk2; do
    rewrites=0
    until is_settled $disk; do
        [ $((rewrites += 1)) -le 200 ] || fail "$disk does not settle"
        dd if=/dev/$disk of=/dev/$disk bs=64k count=1 conv=notrunc,fsync 2>/dev/null
    done
done
ask-host kill
