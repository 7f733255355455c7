. /lib/ocssd.sh

expect checksum "$(head -c 1048576 "$DRIVE" | md5sum)" = "$(head -c 1048576 /bin/busybox | md5sum)"
ask-host ctl power-cut
fail "the script went on without power"
