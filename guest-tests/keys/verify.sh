. /lib/ocssd.sh

# shellcheck disable=SC2086
set -- $DRIVES
expect "the first of a batch" "$(ocssd kv get "$1" left)" -gt 0
expect "the second" "$(ocssd kv get "$1" right)" = "$(ocssd kv get "$1" left)"
nvme get-feature "$1" -n 1 -f 0x20 | grep 'value:0x0*1$'
ocssd kv get "$2" large >/tmp/large
head -c 1048576 /bin/fio | cmp - /tmp/large
expect "the new namespace" "$(ocssd kv get "$3" third)" = namespace

nvme format "$2" -n 2 --lbaf=0 --force
expect "keys after a format" "$(ocssd kv list "$2")" = ""
nvme delete-ns /dev/nvme0 -n 1
expect "a neighbour of those" "$(ocssd kv get "$3" third)" = namespace
