. /lib/ocssd.sh

first_block() {
    dd if="$DRIVE" bs=4k count=1 2>/tmp/complaint | cmp - /tmp/expected
}

head -c 4096 /bin/busybox >/tmp/expected
echo 0 >"/sys/block/${DRIVE##*/}/queue/read_ahead_kb"
dd if=/bin/busybox of="$DRIVE" bs=64k count=16 conv=fsync

ask-host ctl add effect=status status=0x4006 on=read
first_block && fail "a read with an error status succeeded"
grep 'Input/output error' /tmp/complaint
ask-host ctl remove 2

# The driver finds each of these when the command times out, resets the controller and tries again.
ask-host ctl add effect=lose-completion on=read times=1
first_block
dmesg | grep 'QID 1 timeout'
ask-host ctl add effect=fatal-status on=read
first_block
dmesg | grep 'controller is down; will reset'

dd if=/dev/zero of="$DRIVE" bs=64k seek=16 count=256 conv=fsync
fail "the power was not cut"
