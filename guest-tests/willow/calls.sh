# install APP
install() {
    ocssd app export "$1" /tmp/app.wasm
    bytes=$(wc -c </tmp/app.wasm)
    nvme admin-passthru /dev/nvme0 --opcode=0xc1 --cdw10="$bytes" -l "$bytes" -w -i /tmp/app.wasm
}

# call APP RPC NUMBER LBA [FILE]: it must return 0.
call() {
    with=${5:+--cdw10=$(wc -c <"$5") -l $(wc -c <"$5") -w -i $5}
    # shellcheck disable=SC2086
    nvme io-passthru "$DRIVE" -n 1 --opcode=0x89 --cdw11=$(($1 << 16 | $2)) --cdw14="$4" \
        --cdw15=$(($3 << 16)) --cdw12=$(($3 % 2)) $with 2>&1 | grep 'result: 0x00000000'
}

# block LBA
block() {
    dd if="$DRIVE" bs=4k skip="$1" count=1 iflag=direct status=none
}

yes first | head -c 4096 >/tmp/first
yes second | head -c 4096 >/tmp/second
install atomic-writes
call 1 0 2 1000
