. /lib/ocssd.sh

list=0x10000000
reset=0x90 write=0x91 read=0x92
cd /tmp || exit

# field FILE OFFSET BYTES
field() {
    od -An -tu"$3" -j "$2" -N "$3" "$1" | tr -d ' '
}

# address GROUP PU CHUNK SECTOR
address() {
    echo $(($1 << 10 | $2 << 8 | $3 << 4 | $4))
}

# chunk GROUP PU CHUNK: its state and write pointer, from the chunk log.
chunk() {
    chunk_log "$DRIVE" 128 >log
    at=$(((($1 * 4 + $2) * 16 + $3) * 32))
    echo "$(field log $at 1) $(field log $((at + 24)) 8)"
}

# vector OPCODE ADDRESS...: a write takes standard input, and a read goes to standard output.
vector() {
    opcode=$1
    shift
    slot=0
    for entry; do
        devmem $((list + 8 * slot)) 64 "$entry"
        slot=$((slot + 1))
    done
    # A single address is passed in the command itself.
    [ $# -eq 1 ] && addresses=$1 || addresses=$list
    case $opcode in
    "$write") set -- --cdw12=$(($# - 1)) --data-len=$(($# * 4096)) --write ;;
    "$read") set -- --cdw12=$(($# - 1)) --data-len=$(($# * 4096)) --read --raw-binary ;;
    *) set -- --cdw12=$(($# - 1)) ;;
    esac
    nvme io-passthru "$DRIVE" --namespace-id=1 --opcode="$opcode" --cdw10="$addresses" "$@"
}

nvme admin-passthru "$DRIVE" --namespace-id=1 --opcode=0xe2 --data-len=4096 --read --raw-binary >id
expect version "$(field id 0 1).$(field id 1 1)" = 2.0
expect "address bits" "$(od -An -tu1 -j8 -N4 id | xargs)" = "1 2 4 4"
expect geometry "$(field id 64 2) $(field id 66 2) $(field id 68 4) $(field id 72 4)" = "2 4 16 16"
expect "write sizes" "$(field id 128 4) $(field id 132 4)" = "1 2"
expect "free chunks" "$(count_chunks "$DRIVE" 128 free)" -eq 128

for name in a b c d; do
    yes "sector $name" | head -c 4096 >$name
done
vector $write "$(address 0 1 2 0)" <a
vector $read "$(address 0 1 2 0)" >got
cmp a got

cat b c d >data
vector $write "$(address 0 1 2 1)" "$(address 1 3 5 0)" "$(address 1 3 5 1)" <data
expect "state and write pointer" "$(chunk 0 1 2), $(chunk 1 3 5)" = "4 2, 4 2"
vector $read "$(address 1 3 5 1)" "$(address 0 1 2 0)" "$(address 1 3 5 0)" "$(address 0 1 2 1)" >got
cat d a c b | cmp - got

if vector $write "$(address 0 1 2 7)" <a 2>refusal; then
    fail "a write beyond the write pointer was accepted"
fi
grep 0x42f2 refusal

vector $reset "$(address 0 1 2 0)" "$(address 1 3 5 0)"
expect "state and write pointer after a reset" "$(chunk 0 1 2), $(chunk 1 3 5)" = "1 0, 1 0"
