# shellcheck shell=bash
# What the scripts of the Debian image share. Each gets a directory $work that goes when it ends.
set -euo pipefail
umask 022
PATH=$PATH:/usr/sbin:/sbin

export COMPATIBLE=frmcs-gateway-debian-x86-64

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

need_root() {
    [ "$(id -u)" = 0 ] || die "run this as root: the files in an image belong to root"
}

# GRUB reads LZO, and no other method that it reads is as fast.
squash() {
    mksquashfs "$1" "$2" -noappend -quiet -no-progress -comp lzo -Xalgorithm lzo1x_1
}

# Prints the first sector and the number of sectors of the partition named $2 on the disk $1.
partition() {
    sfdisk --dump "$1" | sed -n "s/.*start= *\([0-9]*\), size= *\([0-9]*\),.*name=\"$2\".*/\1 \2/p" | grep . ||
        die "$1 has no partition named $2"
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
