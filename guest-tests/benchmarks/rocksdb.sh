# The read tail of db_bench's read-while-writing on ext4. RocksDB is under /rocksdb.
. /lib/ocssd.sh
mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 "$DRIVE"
mount "$DRIVE" /mnt

# Direct I/O and no block cache, so that reads and flushes reach the drive when they are made.
db_bench() {
    LD_LIBRARY_PATH=/rocksdb /rocksdb/db_bench --db=/mnt/db --num=40000 --key_size=20 \
        --value_size=400 --compression_type=none --write_buffer_size=1048576 --cache_size=0 \
        --use_direct_reads --use_direct_io_for_flush_and_compaction "$@" >/tmp/log 2>&1 ||
        fail "$(cat /tmp/log)"
}
db_bench --benchmarks=fillseq
db_bench --benchmarks=readwhilewriting --use_existing_db --threads=2 --reads=5000 --histogram \
    --benchmark_write_rate_limit=200000
grep -A3 'Microseconds per read' /tmp/log | grep Percentiles
echo "rebuilt reads: $(drive_counter rebuilt_reads)"
