notes=${DRIVES##* }

# tables: the entries of all four LUNs, one on a line. A LUN's number begins at bit 12 of a PPA.
tables() {
    for lun in 0 1 2 3; do
        nvme admin-passthru "$DRIVE" --namespace-id=1 --opcode=0xf2 --cdw10=$((lun << 12)) \
            --data-len=$((64 + 40 * 2)) --read --raw-binary | od -An -v -tu1 -w1 -j64
    done | tr -d ' '
}

save_tables() {
    tables >/tmp/tables
    truncate -s 16384 /tmp/tables
    nvme write "$notes" --block-count=3 --data-size=16384 --data=/tmp/tables
}

saved_tables() {
    head -c 16384 "$notes" | tr -d '\0'
}
