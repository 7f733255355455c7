. /lib/ocssd.sh

io() {
    nvme io-passthru "$DRIVE" -n 1 --opcode "$@" 2>&1
}

nvme effects-log /dev/nvme0 --csi=0 | grep IOCS132
head -c 16384 /bin/fio >/tmp/data
# The blocks are still in the write buffer, and the ranges overlap.
dd if=/tmp/data of="$DRIVE" bs=4k seek=100 oflag=direct
io 0x84 --cdw10=102 --cdw12=3 --cdw14=100
io 0x85 --cdw10=200 --cdw12=3 --cdw14=7 --cdw15=40 -l 16384 -w -i /tmp/data
io 0x85 --cdw10=300 --cdw14=8 -l 4096 -w -i /tmp/data
if said=$(io 0x85 --cdw10=400 --cdw12=1 --cdw14=8 -l 8192 -w -i /tmp/data); then
    fail "the file map holds too much"
fi
echo "$said" | grep 0x4081
io 0x88 --cdw10=8
ask-host ctl power-cut
sleep 60
fail "the power was not cut"
