# The read tail under a steady writer, as fio sees it.
. /lib/ocssd.sh
fio="fio --filename=$DRIVE --ioengine=libaio --direct=1 --eta=never --size=16m"
$fio --name=fill --rw=write --bs=64k --end_fsync=1 >/dev/null
$fio --name=read --rw=randread --iodepth=2 --number_ios=10000 --io_size=1t --norandommap \
    --percentile_list=50:99:99.9 --exitall \
    --name=write --offset=16m --rw=randwrite --time_based --runtime=600 --rate_iops=200 >/tmp/log
sed -n '/^read:/,/^write:/p' /tmp/log | grep -A1 'clat percentiles'
echo "rebuilt reads: $(drive_counter rebuilt_reads)"
