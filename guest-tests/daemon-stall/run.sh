. /lib/ocssd.sh

# Asks for something that only the daemon knows, and that never changes.
ask_drive() {
    case $DRIVE in
    /dev/nvme*)
        read -r bar _ </sys/class/nvme/nvme0/device/resource
        echo "VS $(devmem $((bar + 0x8)) 32), CSTS $(devmem $((bar + 0x1c)) 32)"
        ;;
    *) cat "/sys/block/${DRIVE##*/}/serial" ;;
    esac
}

before=$(ask_drive)
while [ ! -e /tmp/enough ]; do
    fio_verify "$DRIVE"
done &
until [ "$(drive_counter host_sectors_written)" -gt 0 ]; do
    kill -0 $! || fail "fio has stopped"
done

start=$(date +%s)
ask-host stall 20
expect answer "$(ask_drive)" = "$before"
expect "seconds until the drive answered" $(($(date +%s) - start)) -ge 19

touch /tmp/enough
wait $!
expect "errors of the driver" "$(dmesg | grep -c 'I/O error\|controller is down')" -eq 0
