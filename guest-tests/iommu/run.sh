. /lib/ocssd.sh

device=/sys/block/${DRIVE##*/}/device
case $DRIVE in
/dev/nvme*)
    expect "the controller's IOMMU domain" "$(cat "$device/device/iommu_group/type")" = DMA
    ;;
*)
    # Without this feature, a virtio device is given physical addresses whatever its domain.
    expect "the disk's IOMMU domain" "$(cat "$device/../iommu_group/type")" = DMA
    expect VIRTIO_F_ACCESS_PLATFORM "$(cut -c34 "$device/features")" = 0
    ;;
esac

# Without KVM the drive outruns the guest. Late completions keep 32 requests in flight, which is
# a thousand mapped pages.
for kind in write read; do
    ask-host ctl add effect=delay-completion delay=1s on=$kind times=64
done
fio_verify "$DRIVE" --iodepth=32 --bs=128k
fio_verify "$DRIVE" --iodepth=32 --bs=4k --size=4m
expect "DMA faults" "$(dmesg | grep -c 'DMAR.*fault')" -eq 0
