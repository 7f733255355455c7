#!/bin/sh
# A stand-in for the script `check` of xfstests, which prints its results in the same form. A test
# is a script whose exit status is 0 to pass, and 77 to be skipped for the reason that it prints.
# shellcheck source=/dev/null
. "$HOST_OPTIONS"
printed=$(sh -e "tests/$1" 2>&1)
status=$?
case $status in
0) printf '%s    1s\nRan: %s\nPassed all 1 tests\n' "$1" "$1" ;;
77) printf '%s    [not run] %s\nRan: %s\nNot run: %s\nPassed all 1 tests\n' "$1" "$printed" "$1" "$1" ;;
*) printf '%s    [failed, exit status %s]\nRan: %s\nFailures: %s\n' "$1" $status "$1" "$1" ;;
esac
