. /lib/ocssd.sh

# answers DISK: runs the commands, and prints the status and the result or report of each.
answers() {
    while read -r opcode lba twelfth thirteenth bytes; do
        case $opcode in
        2 | 122) direction="-r -b" ;;
        *) direction="-w -i /bin/busybox" ;;
        esac
        # shellcheck disable=SC2086
        nvme io-passthru "$1" -n 1 --opcode="$opcode" --cdw10="$lba" --cdw12="$twelfth" \
            --cdw13="$thirteenth" -l "$bytes" $direction >/tmp/data 2>/tmp/said </dev/null || true
        [ "$opcode" != 122 ] || head -c $((4 * twelfth + 4)) /tmp/data | od -An -tx8 >>/tmp/said
        echo "$opcode $lba $twelfth $thirteenth: $(sed 's/:[^:]*(0x/ (0x/' /tmp/said | xargs -0 | tr -s '\n ' ' ')"
    done </tmp/commands
}

awk -v seed=1 -v count=240 -f commands.awk >/tmp/commands
until peer=$(lsblk -dnpo NAME,SERIAL | awk '$2 == "peer" { print $1 }' | grep .); do sleep 1; done
answers "$DRIVE" >/tmp/ours
answers "$peer" >/tmp/theirs
# QEMU closes an implicitly opened zone for a write that it then refuses, which two reports show.
diff /tmp/ours /tmp/theirs | tee /tmp/differences
expect "answers that differ" "$(grep '^[0-9]' /tmp/differences | xargs)" = "200c200 208c208"
expect "those, with that zone open" "$(sed -n '208s/4002\( [0-9]* 0*140 \)/2002\1/p' /tmp/theirs)" = "$(sed -n 208p /tmp/ours)"
for status in 002 080 1b8 1b9 1bc 1bd 1be 1bf; do
    expect "commands with status $status" "$(grep -c "(0x4$status)" /tmp/ours)" -gt 0
done
