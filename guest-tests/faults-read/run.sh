. /lib/ocssd.sh
cd /tmp || exit

# fetch BLOCK [COUNT]: reads into the file "got".
fetch() {
    dd if=/dev/pblk0 of=got bs=4k skip="$1" count="${2:-1}" 2>complaint
}

# wrong_bytes BLOCK: how many bytes of "got" differ from what was written there.
wrong_bytes() {
    dd if=data bs=4k skip="$1" count=1 2>/dev/null | cmp -l - got | wc -l
}

centiseconds() {
    cut -d' ' -f1 /proc/uptime | sed 's/\.//; s/^0*//'
}

head -c 1048576 /dev/urandom >data
pblk_create "$DRIVE" pblk0
dd if=data of=/dev/pblk0 bs=64k conv=fsync
# A target that has just started has nothing in its buffer, so each read reaches the drive.
pblk_remove pblk0
pblk_recover "$DRIVE" pblk0
echo 0 >/sys/block/pblk0/queue/read_ahead_kb

ask-host ctl add effect=high-ecc times=1
fetch 0
expect "high ECC: wrong bytes" "$(wrong_bytes 0)" -eq 0
expect "high ECC: counted by pblk" "$(pblk_errors pblk0 read_high_ecc)" -eq 1

ask-host ctl add effect=bit-flips bits=5 times=1
fetch 1
expect "bit flips: wrong bytes, and no error" "$(wrong_bytes 1)" -eq 5

ask-host ctl add effect=wrong-sector times=1
fetch 2
expect "wrong sector: bytes that are not the next block's" "$(wrong_bytes 3)" -eq 0
dmesg | grep 'corrupted read LBA'

# 10,000 times 60 us. A busy host can only make it longer.
ask-host ctl add effect=slow-pu factor=10000 times=1
start=$(centiseconds)
fetch 100
expect "slow PU: centiseconds for a read" $(($(centiseconds) - start)) -ge 59

ask-host ctl add effect=uncorrectable-read times=1
for try in first second; do
    fetch 4 && fail "the $try read of an unreadable sector succeeded"
    grep 'Input/output error' complaint
done
failed=$(drive_counter read_failures)
expect "uncorrectable: counted by the drive" "$failed" -ge 2
expect "uncorrectable: counted by pblk" "$(pblk_errors pblk0 read_failed)" -eq "$failed"

fetch 8 248
ask-host ctl add effect=dead-pu group=1 pu=1
fetch 8 248 && fail "all the data could be read without one of its PUs"
grep 'Input/output error' complaint
expect "dead PU: counted by pblk" "$(pblk_errors pblk0 read_failed)" -gt "$failed"

ask-host ctl remove 99 2>complaint && fail "a rule that does not exist was removed"
grep 'there is no rule 99' complaint
