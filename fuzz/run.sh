#!/bin/sh
# Usage: fuzz/run.sh SECONDS [TARGET]...
# Runs the targets side by side, by default all. Each has a folder in fuzz/runs, with its corpus,
# its log, and the input of any crash. Exits with 1 if any found something.
set -eu
cd "$(dirname "$0")"
seconds=${1:?give the number of seconds to run for}
shift
[ $# -gt 0 ] || set -- nvme virtio vfio-user image ftl-records profile plan qemu-nvme control trace

RUSTC_WRAPPER=$PWD/instrument.sh cargo build
jobs=
for name; do
    run=runs/$name
    mkdir -p "$run/corpus"
    TARGET=$name CORPUS=$run/corpus nice -n 5 "${CARGO_TARGET_DIR:-target}/debug/ocssd-fuzz" \
        -max_total_time="$seconds" -timeout=120 -max_len=8192 -dict=words.dict \
        -print_final_stats=1 -artifact_prefix="$run/" "$run/corpus" 2>"$run/log" &
    jobs="$jobs $!"
done
status=0
for job in $jobs; do
    wait "$job" || { status=1; echo "$1 found something: see fuzz/runs/$1/log" >&2; }
    shift
done
exit $status
