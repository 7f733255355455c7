. /lib/ocssd.sh

for drive in $DRIVES; do
    fio="fio --filename=$drive --ioengine=libaio --direct=1 --eta=never --verify_state_save=0"
    checked="--size=4m --verify=crc32c --verify_fatal=1"
    # shellcheck disable=SC2086 # the options are meant to be split
    {
        $fio --name=fill $checked --rw=write --iodepth=16 --do_verify=0 --end_fsync=1
        # Every block is checked, however it is read, while the writer keeps PUs busy.
        $fio --name=read $checked --rw=randread --iodepth=4 --exitall \
            --name=write --offset=4m --size=4m --rw=randwrite --time_based --runtime=300 --rate_iops=200
    }
done

expect "reads rebuilt by pblk" "$(drive_counter rebuilt_reads 0)" -eq 0
expect "reads rebuilt by RAIL" "$(drive_counter rebuilt_reads 1)" -gt 0
expect "parity written by RAIL" "$(drive_counter parity_sectors 1)" -gt 0
