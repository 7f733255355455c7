# shellcheck shell=sh disable=SC2154
# For guest.sh: how xfstests is set up and run. The harness sets $filesystem.

prepare() {
    for program in ltp/fsstress ltp/fsx; do
        [ ! -e $program ] || needs_libraries $program
    done
    id=1001
    for user in fsgqa 123456-fsgqa fsgqa2; do
        echo "$user:*:$id:$id::/home/$user:/bin/bash" >>/etc/passwd
        echo "$user:*:$id:" >>/etc/group
        install -d -o $id -g $id /home/$user
        id=$((id + 1))
    done
    mkdir /mnt/test /mnt/scratch

    # This replaces the user's own file, whose devices are those of another machine.
    rm -f local.config
    export HOST_OPTIONS=/suite/local.config
    # shellcheck disable=SC2086 # a list of words
    set -- $DRIVES
    printf 'export %s\n' "FSTYP=$filesystem" "TEST_DEV=$1" TEST_DIR=/mnt/test "SCRATCH_DEV=$2" \
        SCRATCH_MNT=/mnt/scratch "LOGWRITES_DEV=$3" | cat - /ocssd/suite/config >local.config
    (
        . ./local.config
        # shellcheck disable=SC2086 # a list of words
        "mkfs.$FSTYP" -q $MKFS_OPTIONS "$TEST_DEV"
    )
}

run_test() {
    ./check "$1"
}
