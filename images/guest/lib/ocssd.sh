# shellcheck shell=sh
# Helpers for guest scripts: `. /lib/ocssd.sh`. They rely on `set -e`, which scenarios run with.

# fail MESSAGE
fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# expect WHAT ACTUAL OPERATOR EXPECTED, with an operator of test(1)
expect() {
    test "$2" "$3" "$4" || fail "$1: got '$2', expected $3 '$4'"
    echo "ok: $1: $2"
}

# expect_geometry DRIVE KEY=VALUE...: what lightnvm made of groups, punits, chunks, clba, ...
expect_geometry() {
    _sysfs=/sys/block/${1##*/}/lightnvm
    shift
    for _pair; do
        expect "${_pair%=*}" "$(cat "$_sysfs/${_pair%=*}")" = "${_pair#*=}"
    done
}

# chunk_log DRIVE CHUNKS: the descriptors of the first so many chunks, 32 bytes each.
chunk_log() {
    nvme get-log "$1" --namespace-id="$(cat "/sys/block/${1##*/}/nsid")" --log-id=0xca \
        --log-len=$(($2 * 32)) --raw-binary
}

# count_chunks DRIVE CHUNKS free|closed|open|offline
count_chunks() {
    chunk_log "$1" "$2" | od -An -v -tu1 -w32 | awk -v state="$3" '
        BEGIN { name[1] = "free"; name[2] = "closed"; name[4] = "open"; name[8] = "offline" }
        name[$1] == state { n++ }
        END { if (NR) print n + 0 }'
}

# pblk_recover DRIVE NAME [FIRST_PU LAST_PU]: makes /dev/NAME from what the drive holds.
pblk_recover() {
    _pblk "" "$@"
}

# pblk_create DRIVE NAME [FIRST_PU LAST_PU]: makes an empty /dev/NAME.
pblk_create() {
    _pblk --factory "$@"
}

_pblk() {
    nvme lnvm create -d "${2##*/}" -n "$3" -t pblk ${4:+-b "$4" -e "$5"} ${1:+"$1"}
    [ -b "/dev/$3" ] || fail "pblk made no /dev/$3: see the kernel's console"
}

# pblk_remove NAME
pblk_remove() {
    nvme lnvm remove -n "$1"
    [ ! -e "/dev/$1" ] || fail "pblk did not remove /dev/$1"
}

# pblk_sectors NAME user|gc|pad: how many sectors pblk has written for that reason.
pblk_sectors() {
    tr ' ' '\n' <"/sys/block/$1/pblk/write_amp_mileage" | sed -n "s/^$2://p"
}

# pblk_errors NAME KIND: pblk's count of read_failed, read_high_ecc, write_failed, erase_failed, ...
pblk_errors() {
    tr -d ' ' <"/sys/block/$1/pblk/errors" | tr , '\n' | sed -n "s/^$2=//p"
}

# drive_counter NAME [INDEX]: one of the counters of the first drive, or of that one.
drive_counter() {
    ask-host ctl --drive "${2:-0}" counters | tr '{,}' '\n' | sed -n "s/^\"$1\"://p"
}

# save_coverage DIRECTORY: copies the counters of gcov there, under the paths of their source files.
save_coverage() {
    _counters=$(find /sys/kernel/debug/gcov -name '*.gcda' 2>/dev/null || :)
    [ -n "$_counters" ] || fail "this kernel counts no coverage: use --guest debug"
    for _file in $_counters; do
        _copy=$1/${_file##*/linux/}
        mkdir -p "${_copy%/*}"
        cat "$_file" >"$_copy"
    done
}

# pblk_expect_no_errors NAME
pblk_expect_no_errors() {
    expect "media errors seen by $1" \
        "$(tr , '\n' <"/sys/block/$1/pblk/errors" | awk -F= '{ n += $2 } END { print n }')" -eq 0
}

# fio_verify DEVICE [FIO OPTION]...: writes all of it in random order, then reads it back and
# checks every block. Each call draws a new order and new data.
fio_verify() {
    _device=$1
    shift
    fio --name="${_device##*/}" --filename="$_device" --ioengine=libaio --direct=1 --iodepth=16 \
        --rw=randwrite --bs=64k --randrepeat=0 --verify=crc32c --verify_fatal=1 \
        --verify_state_save=0 --eta=never "$@"
}

# pblk_exercise NAME: overwrites a target until garbage collection has had to move data.
pblk_exercise() {
    fio_verify "/dev/$1"
    fio_verify "/dev/$1"
    expect "sectors moved by the garbage collection of $1" "$(pblk_sectors "$1" gc)" -gt 0
    pblk_expect_no_errors "$1"
}
