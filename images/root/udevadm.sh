#!/bin/busybox sh
# shellcheck shell=sh
# Starts udev if it is not running yet, and then runs the real udevadm.
udevadm=/usr/lib/udev/udevadm
if mkdir /run/udev-started 2>/dev/null; then
    /usr/lib/systemd/systemd-udevd --daemon </dev/null >/run/udev-started/log 2>&1
    $udevadm trigger --action=add --subsystem-match=block --subsystem-match='nvme*' --settle
fi
exec $udevadm "$@"
