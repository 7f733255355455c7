. /lib/ocssd.sh

# shellcheck disable=SC2086
set -- $DRIVES
ctrl=/dev/nvme0
first=$1
second=$2

# io OPCODE [OPTION]...: prints the result, or the status and fails. The key is "key".
io() {
    nvme io-passthru "$first" -n 1 --cdw2=0x79656b --opcode "$@" 2>&1
}
# refused STATUS OPCODE [OPTION]...
refused() {
    wanted=$1
    shift
    if said=$(io "$@"); then fail "command $1 succeeded"; fi
    echo "$said" | grep -i "0x40$wanted" || fail "command $1 gave: $said"
}

nvme ns-descs $ctrl -n 1 | grep 'csi *: 0x1'
nvme effects-log $ctrl --csi=1 | grep IOCS129
printf 'a value of 21 bytes..' >/tmp/value
refused 87 0x14 --cdw11=3
refused 87 0x01 --cdw11=0x103 --cdw10=21 -l 21 -w -i /tmp/value
io 0x01 --cdw11=0x203 --cdw10=21 -l 21 -w -i /tmp/value
refused 89 0x01 --cdw11=0x203 --cdw10=21 -l 21 -w -i /tmp/value
refused 86 0x14 --cdw11=0
io 0x14 --cdw11=3
io 0x02 --cdw11=3 --cdw10=8 -l 8 -r -i /tmp/start | grep 'result: 0x00000015'
expect "the start of the value" "$(cat /tmp/start)" = "a value "
expect "the same value by ocssd kv" "$(ocssd kv get "$first" key)" = "$(cat /tmp/value)"

ocssd kv put "$first" ann 70 0123456789abcdef ''
io 0x06 --cdw10=64 -l 64 -r -i /tmp/list
expect "the list" "$(tr '\000' . </tmp/list | tr '\003\020' 3G | cut -c1-40)" = \
    "3...G.0123456789abcdef..3.ann...3.key..."
io 0x10 --cdw11=3
io 0x10 --cdw11=3
nvme set-feature "$first" -n 1 -f 0x20 -V 1
refused 87 0x10 --cdw11=3

# One Put: "x" becomes "yes" in namespace 2, and "ann" leaves namespace 1.
printf '\2\0\0\0\3\0\0\0\1\0\0\0\0\0\0\0x' | dd of=/tmp/put bs=32 conv=sync
printf 'yes\0' >>/tmp/put
printf '\1\0\0\0\377\377\377\377\3\0\0\0\0\0\0\0ann' | dd bs=32 conv=sync >>/tmp/put
io 0x81 --cdw10=68 --cdw11=2 -l 68 -w -i /tmp/put
expect "x" "$(ocssd kv get "$second" x)" = yes
expect "x through the other device" "$(ocssd kv get "$first" x --namespace 2)" = yes
expect "the keys" "$(ocssd kv list "$first")" = 0123456789abcdef

head -c 1048576 /bin/fio | ocssd kv put "$second" large
nvme create-ns $ctrl --csi=1 --nsze=100000 --ncap=0 --flbas=0
nvme attach-ns $ctrl -n 3 -c 0
until [ -c /dev/ng0n3 ]; do sleep 1; done
ocssd kv put /dev/ng0n3 third namespace
if head -c 100000 /bin/fio | ocssd kv put /dev/ng0n3 more; then fail "it holds too much"; fi
expect "errors logged" "$(nvme smart-log $ctrl | sed -n 's/^num_err_log_entries.*: //p')" -le 4

ocssd kv put "$first" left 0 right 0
ask-host ctl add effect=power-cut on=write nth=3
for n in $(seq 50); do
    ocssd kv put "$first" left "$n" right "$n" filler "$(seq 9000)"
done
fail "the power was not cut"
