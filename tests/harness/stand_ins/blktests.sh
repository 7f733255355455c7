#!/bin/sh
# A stand-in for the script `check` of blktests, which prints its results in the same form. A test
# is a script whose exit status is 0 to pass, and 77 to be skipped for the reason that it prints.
device=$(sed -n 's/^TEST_DEVS=(\(.*\))$/\1/p' config | tail -n 1)
title="$1 => ${device##*/} (a stand-in)"
echo "$title"
mkdir -p "results/${1%/*}"
TEST_DEV=$device sh "tests/$1" >"results/$1.full" 2>&1
status=$?
case $status in
0) printf '%s  [passed]\n    runtime    ...  0.1s\n' "$title" ;;
77) printf '%s  [not run]\n    %s\n' "$title" "$(cat "results/$1.full")" ;;
*) printf '%s  [failed]\n    runtime    ...  0.1s\n    exited with status %s\n' "$title" $status ;;
esac
