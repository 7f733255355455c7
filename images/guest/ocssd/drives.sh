# shellcheck shell=sh
# For `init`, and for scripts after which a drive may have another name.

# Lists the devices that have appeared: drive by drive, and in the order of each drive's
# namespaces, which Linux's names do not keep. They are known by their serial numbers, since QEMU
# may have been given other disks too.
drives() {
    while read -r wanted_serial wanted_nsid view; do
        for file in /sys/block/nvme*/device/serial /sys/block/vd*/serial; do
            serial='' nsid=1
            [ ! -e "$file" ] || read -r serial <"$file"
            disk=${file#/sys/block/}
            disk=${disk%%/*}
            [ ! -e "/sys/block/$disk/nsid" ] || read -r nsid <"/sys/block/$disk/nsid"
            [ "$view" != kv ] || disk=ng${disk#nvme}
            if [ "$serial $nsid" = "$wanted_serial $wanted_nsid" ] && [ -e "/dev/$disk" ]; then
                echo "/dev/$disk"
            fi
        done
    done </ocssd/drives
}
