# shellcheck shell=sh
# For guest.sh: how blktests is set up and run.

prepare() {
    [ ! -e src/zbdioctl ] || needs_libraries src/zbdioctl
    # blktests cannot compare a release such as 6.12.1+deb13, so it is shown one with a dash.
    release=$(uname -r)
    shown=$(echo "$release" | sed 's/+\(.\)/-\1/')
    if [ "$shown" != "$release" ]; then
        ln -s "$release" "/lib/modules/$shown"
        ln -s "config-$release" "/boot/config-$shown"
        printf '#!/bin/sh\n/usr/bin/uname "$@" | sed "s/%s/%s/"\n' "$release" "$shown" >/usr/local/bin/uname
        chmod +x /usr/local/bin/uname
    fi
}

run_test() {
    # This replaces the user's own file, whose devices are those of another machine.
    rm -f config
    printf '%s\n' "TEST_DEVS=($2)" NORMAL_USER=user RUN_ZONED_TESTS=1 TIMEOUT=30 |
        cat - /ocssd/suite/config >config
    ./check "$1"
}
