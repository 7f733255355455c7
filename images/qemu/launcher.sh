#!/bin/sh
# Runs the QEMU in this folder with the libraries it was built for, whatever the host has.
here=$(dirname "$(readlink -f "$0")")
QEMU_MODULE_DIR=$here/lib/qemu exec "$here/lib/ld-linux-x86-64.so.2" \
    --library-path "$here/lib" "$here/libexec/qemu-system-x86_64" \
    -L "$here/share/qemu" -L "$here/share/seabios" "$@"
