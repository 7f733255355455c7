#!/bin/sh
# blk.sh IMAGE [QEMU ARGUMENT]...: runs a virtual machine of your own with IMAGE as a virtio disk.
# For example: blk.sh drive.img -accel kvm -nographic -drive file=system.qcow2,if=virtio
# $MEMORY is the guest's memory, in place of -m. $SERVE_OPTIONS go to `ocssd serve`.
set -eu
ocssd=${OCSSD:-ocssd}
image=${1:?usage: blk.sh IMAGE [QEMU ARGUMENT]...}
shift
case " $* " in *" -m "*) echo "warning: set MEMORY in place of -m" >&2 ;; esac
qemu=$("$ocssd" setup --attach blk --print-qemu)
dir=$(mktemp -d)

# shellcheck disable=SC2086 # a list of words
"$ocssd" serve "$image" --blk "$dir/blk.sock" ${SERVE_OPTIONS:-} &
daemon=$!
trap 'kill $daemon 2>/dev/null && wait $daemon; rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM
until [ -S "$dir/blk.sock" ]; do
    kill -0 $daemon 2>/dev/null || exit 2
    sleep 0.1
done

# Quoted, because the socket's path may hold spaces.
drive=$("$ocssd" qemu-args --blk "$dir/blk.sock" --memory "${MEMORY:-1G}" --quoted)
eval "set -- $drive \"\$@\""
"$qemu" -machine q35 "$@"
