#!/bin/sh
# nvme.sh IMAGE [QEMU ARGUMENT]...: runs a virtual machine of your own with IMAGE as an NVMe drive.
# For example: nvme.sh drive.img -accel kvm -nographic -drive file=system.qcow2,if=virtio
# $MEMORY is the guest's memory, in place of -m. $SERVE_OPTIONS go to `ocssd serve`.
set -eu
ocssd=${OCSSD:-ocssd}
image=${1:?usage: nvme.sh IMAGE [QEMU ARGUMENT]...}
shift
case " $* " in *" -m "*) echo "warning: set MEMORY in place of -m" >&2 ;; esac
qemu=$("$ocssd" setup --print-qemu)
dir=$(mktemp -d)

# shellcheck disable=SC2086 # a list of words
"$ocssd" serve "$image" --nvme "$dir/nvme.sock" ${SERVE_OPTIONS:-} &
daemon=$!
trap 'kill $daemon 2>/dev/null && wait $daemon; rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM
until [ -S "$dir/nvme.sock" ]; do
    kill -0 $daemon 2>/dev/null || exit 2
    sleep 0.1
done

# shellcheck disable=SC2046 # the arguments are meant to be split, and hold no spaces
"$qemu" -machine q35 $("$ocssd" qemu-args --nvme "$dir/nvme.sock" --memory "${MEMORY:-1G}") "$@"
