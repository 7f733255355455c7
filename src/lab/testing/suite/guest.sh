# shellcheck shell=sh
# Runs a suite's tests in a guest, one for each answer of the harness. The suite's own file defines
# `prepare`, and `run_test TEST DEVICE`, which leaves its logs in the directory `results`.
. /ocssd/drives.sh
. /ocssd/suite/functions.sh

# needs_libraries PROGRAM: fails the boot if a program of the checkout cannot start in this guest.
needs_libraries() {
    missing=$(ldd "$1" 2>&1 | grep 'not found' | head -n 1)
    [ -z "$missing" ] || ask-host fail "the suite's $1 cannot run in the guest: $missing." \
        "Add the library's package with --with, or build the suite on Debian 13 or older"
}

# await_drives: sets DRIVES anew, since a test that removes a drive may change its name.
await_drives() {
    for _ in $(seq 30); do
        found=$(drives | xargs)
        if [ "$(echo "$found" | wc -w)" = "$(echo "$DRIVES" | wc -w)" ]; then
            DRIVES=$found
            return
        fi
        sleep 1
    done
    echo "a drive is gone after the test"
    exit 1
}

set -e
export PATH=/usr/local/bin:/usr/sbin:/usr/bin HOME=/root
unset DM_DISABLE_UDEV
hostname localhost
ln -sf gawk /usr/bin/awk
mount -t configfs config /sys/kernel/config 2>/dev/null || :
mount -t cgroup2 cgroup /sys/fs/cgroup 2>/dev/null || :
udevadm settle

mkdir /suite
mount -t ext4 -o noatime,noinit_itable "/dev/$(grep -lx ocssd-suite /sys/block/vd*/serial | cut -d/ -f4)" /suite
cd /suite
prepare
set +e

while job=$(ask-host ready); do
    rm -rf results
    # On a terminal, a suite would colour its results and move the cursor.
    run_test "${job% *}" "$(echo "$DRIVES" | cut -d' ' -f"${job#* }")" 2>&1 | cat
    [ ! -d results ] || cp -R results /ocssd/suite/out
    await_drives
done
