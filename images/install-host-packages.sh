#!/bin/sh
# Installs those host packages that the recipes need, and any named as arguments, if missing.
# A line of a `needs` file is a program or a file to look for, then the package that has it.
set -eu

missing=$(
    {
        cat "$(dirname "$0")"/*/needs
        for package; do echo "$package $package"; done
    } | while read -r sign package; do
        case $sign in
        /*) [ -e "$sign" ] ;;
        *) command -v "$sign" >/dev/null ;;
        esac || echo "$package"
    done | sort -u | xargs
)
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "install your system's equivalents of these Debian packages: $missing" >&2
    exit 2
fi
sudo=
[ "$(id -u)" = 0 ] || sudo=sudo
echo "installing $missing"
$sudo apt-get update -qq
# shellcheck disable=SC2086 # a list of words
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
