. /lib/ocssd.sh

dd if="$DRIVE" of=/tmp/before bs=4k skip=10 count=1 iflag=direct
expect "a block before the log is opened" "$(head -n 1 /tmp/before)" = first
. ./calls.sh
block 10 | cmp - /tmp/second
block 20 | cmp - /tmp/second
expect "bytes of the aborted write" "$(block 30 | tr -d '\000' | wc -c)" = 0

# Records of 8 bytes that are at least 1: two blocks have any.
install filter
printf '\10\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0\377\377\377\377\377\377\377\377' >/tmp/query
call 2 0 0 0 /tmp/query
nvme io-passthru "$DRIVE" -n 1 --opcode=0x8a --cdw11=0x20001 --cdw15=$((100 << 16)) --cdw10=8192 \
    -l 8192 -r -i /tmp/matches 2>&1 | grep 'result: 0x00000400'
cat /tmp/second /tmp/second | cmp - /tmp/matches
expect "the same by ocssd app" "$(ocssd app call "$DRIVE" 2 --rpc 1 --argument $((100 << 48)))" = 1024

echo '(module (memory (export "memory") 1)
    (func (export "handle") (param i32 i64) (result i32) (loop (br 0)) (i32.const 0)))' >/tmp/loop.wat
ocssd app call "$DRIVE" /tmp/loop.wat 2>&1 | grep 0x40c3

for queue in $(seq $(($(cat /sys/class/nvme/nvme0/queue_count) - 1))); do
    nvme admin-passthru /dev/nvme0 --opcode=0xc4 --cdw10=$((1 << 16 | queue)) --cdw12=10 --cdw14=1
done
block 10 | cmp - /tmp/second
if block 20 >/dev/null; then fail "Linux has read past its grant"; fi
ocssd app call "$DRIVE" 2 --rpc 1 --argument $((100 << 48)) 2>&1 | grep 0x4286
nvme reset /dev/nvme0
block 20 | cmp - /tmp/second
