#!/bin/sh
# Stands in for rustc, and adds libFuzzer's coverage to our own code. Stable Rust can do that.
case ${CARGO_CRATE_NAME-} in
ocssd | ocssd_fuzz)
    exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
        -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
        -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares
    ;;
esac
exec "$@"
