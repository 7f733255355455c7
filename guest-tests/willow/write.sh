. /lib/ocssd.sh
. ./calls.sh

call 1 1 0 10 /tmp/first
call 1 3 0 20 /tmp/first
call 1 1 1 30 /tmp/first
call 1 4 1 0
call 1 1 0 10 /tmp/second
call 1 1 0 20 /tmp/second
block 10 | cmp - /tmp/first

# A commit programs its log, its header, and then the blocks in their places.
ask-host ctl add effect=power-cut on=write nth=3
call 1 2 0 0
fail "the power was not cut"
