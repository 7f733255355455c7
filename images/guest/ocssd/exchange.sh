# shellcheck shell=sh
# For `init`: the guest's side of --net, --share and --copy-out.

# These come first, since one of them may hold the kernel's modules.
while read -r tag options directory; do
    mkdir -p "$directory" || ask-host fail "cannot make the directory $directory in the guest"
    mount -t 9p -o "trans=virtio,version=9p2000.L,msize=262144,$options" "$tag" "$directory" ||
        ask-host fail "cannot mount $directory: the kernel needs NET_9P_VIRTIO and 9P_FS"
done </ocssd/shares

ip link set lo up 2>/dev/null
if [ -e /ocssd/net ]; then
    modprobe -q virtio_net 2>/dev/null
    # The addresses of QEMU's user-mode network.
    { ip addr add 10.0.2.15/24 dev eth0 && ip link set eth0 up && ip route add default via 10.0.2.2; } ||
        ask-host fail "the guest has no network: its kernel needs INET and VIRTIO_NET"
    echo "nameserver 10.0.2.3" >/etc/resolv.conf
fi

# The harness takes the files from the share /ocssd/out, and reports those that are not there.
copy_out() {
    while read -r name path; do
        [ ! -e "$path" ] || cp -RL "$path" "/ocssd/out/$name" || : >"/ocssd/out/$name.failed"
    done </ocssd/copy-out
}
