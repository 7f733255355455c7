. /lib/ocssd.sh

# blocks FIRST COUNT
blocks() {
    dd if="$DRIVE" bs=4k skip="$1" count="$2" iflag=direct status=none
}

head -c 16384 /bin/fio >/tmp/data
blocks 102 4 | cmp - /tmp/data
blocks 200 4 | cmp - /tmp/data
expect "bytes left behind" "$(blocks 100 2 | tr -d '\000' | wc -c)" = 0
nvme io-passthru "$DRIVE" -n 1 --opcode=0x86 --cdw10=0xffffffff --cdw11=2 --cdw12=32 -l 32 -r \
    -i /tmp/map 2>&1 | grep 'result: 0x00000004'
expect "the file map" "$(od -An -tu4 /tmp/map | xargs)" = "7 42 202 0 7 43 203 0"

# A file system does not notice that its disk's blocks have changed places.
mkfs.ext4 -qF "$DRIVE"
mount "$DRIVE" /mnt
cp /bin/fio /mnt
umount /mnt
e2fsck -fn "$DRIVE"
