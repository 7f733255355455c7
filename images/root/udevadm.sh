#!/bin/busybox sh
# shellcheck shell=sh
# Starts udev if it is not running yet, and then runs the real udevadm.
udevadm=/usr/lib/udev/udevadm
if mkdir /run/udev-started 2>/dev/null; then
    # Opening a node such as /dev/loop-control loads its module. systemd would make those nodes,
    # from lines such as `loop loop-control c10:237`.
    grep -s '^[^#]' "/lib/modules/$(uname -r)/modules.devname" | while read -r _ name device; do
        numbers=${device#?}
        mkdir -p "$(dirname "/dev/$name")"
        [ -e "/dev/$name" ] || mknod -m 600 "/dev/$name" "${device%"$numbers"}" "${numbers%:*}" "${numbers#*:}"
    done
    /usr/lib/systemd/systemd-udevd --daemon </dev/null >/run/udev-started/log 2>&1
    $udevadm trigger --action=add --subsystem-match=block --subsystem-match='nvme*' --settle
fi
exec $udevadm "$@"
