#!/bin/busybox sh
# shellcheck shell=sh
# Runs the real dmsetup, which makes its device nodes itself only until udev has been started.
[ ! -d /run/udev-started ] || unset DM_DISABLE_UDEV
exec /usr/libexec/dmsetup "$@"
