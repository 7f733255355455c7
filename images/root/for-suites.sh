# shellcheck shell=sh
# For build.sh: sets up users, su, sudo and udev in the folder `root`, as test suites expect them.

# The guest is thrown away after each boot, so nobody needs a password.
for name in auth account password session session-noninteractive; do
    echo "${name%-*} required pam_permit.so" >"root/etc/pam.d/common-$name"
done
echo "user:*:1000:1000::/tmp:/bin/bash" >>root/etc/passwd
echo "user:*:1000:" >>root/etc/group
rm -f root/etc/sudoers
printf '%s\n' 'Defaults !fqdn, !use_pty' 'ALL ALL=(ALL:ALL) NOPASSWD: ALL' >root/etc/sudoers
chmod 440 root/etc/sudoers
printf '%s\n' 'passwd: files' 'group: files' 'hosts: files dns' >root/etc/nsswitch.conf
chmod 1777 root/tmp root/var/tmp

# udev reads every new disk, which takes time and would disturb a test of the drive. So it does not
# run until the first `udevadm` starts it. Its daemon is the same program under another name.
mv root/usr/bin/udevadm root/usr/lib/udev/udevadm
ln -sf ../udev/udevadm root/usr/lib/systemd/systemd-udevd
install -m 755 udevadm.sh root/usr/bin/udevadm
mkdir -p root/usr/libexec
mv root/usr/sbin/dmsetup root/usr/libexec/dmsetup
install -m 755 dmsetup.sh root/usr/sbin/dmsetup

# Debian 13 has renamed this library, which is unchanged on x86-64. A program that was built on
# another system asks for the old name.
ln -sf libaio.so.1t64 root/usr/lib/x86_64-linux-gnu/libaio.so.1
