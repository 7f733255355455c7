#!/bin/sh
# rail-tails.sh [fio|rocksdb]: the read tail that a guest sees on the pblk and rail policies. It is
# a benchmark, for a quiet machine: see docs/ftl-policies.md.
set -eu
ocssd=${OCSSD:-ocssd}
workload=${1:-fio}
root=$(cd "$(dirname "$0")/.." && pwd)
script=$root/guest-tests/benchmarks/$workload.sh
[ -f "$script" ] || { echo "usage: rail-tails.sh [fio|rocksdb]" >&2 && exit 2; }
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM

mkdir "$dir/rocksdb"
if [ "$workload" = rocksdb ]; then
    . "$root/images/debian.sh"
    unpack "$dir/debian" bullseye rocksdb-tools --quiet
    lib=$dir/debian/lib/x86_64-linux-gnu
    cp "$dir/debian/usr/bin/db_bench" "$dir/rocksdb"
    "$lib/ld-linux-x86-64.so.2" --inhibit-cache --list \
        --library-path "$lib:$dir/debian/usr/lib:$dir/debian/usr/lib/x86_64-linux-gnu" \
        "$dir/rocksdb/db_bench" | awk '$3 ~ /^\// { print $3 }' | xargs cp -L -t "$dir/rocksdb"
fi

for policy in pblk rail; do
    echo "== $policy"
    "$ocssd" create "$dir/$policy.img" --set geometry.chunks=32 --set geometry.sectors=256 \
        --set timing.program=1700us --set timing.erase=6ms --set ftl.policy=$policy >/dev/null
    "$ocssd" vm "$dir/$policy.img" --guest current --view ftl --timing 10x --timeout 900 \
        --script "$script" --copy "$dir/rocksdb:/rocksdb"
done
