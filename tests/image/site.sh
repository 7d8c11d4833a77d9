# shellcheck shell=bash disable=SC2154 # `run` sets $work, $tools and $system
# What an integrator brings to the image: keys, a site's files, and updates.

# Makes $work/$1.key and a certificate for it, $work/$1.pem.
make_signer() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj '/CN=Updates' \
        -keyout "$work/$1.key" -out "$work/$1.pem" 2>/dev/null
}

# Usage: write_interface NAME HARDWARE-ADDRESS < rest of its .network file
write_interface() {
    printf '[Match]\nMACAddress=%s\n[Link]\nName=%s\n' "$2" "$1" >"$site/network/10-$1.link"
    { printf '[Match]\nName=%s\n' "$1" && cat; } >"$site/network/10-$1.network"
}

write_site() {
    local site=$1
    mkdir -p "$site"/{credentials,gateway/pki,network,ssh,update}
    cp -r "$work"/lab/{gateway.toml,secrets} "$site/gateway"
    cp "$work"/lab/pki/{ca,gateway}.pem "$site/gateway/pki"
    cp "$work/lab/pki/gateway.key" "$site/credentials/api.key"

    write_interface lan0 02:00:00:00:01:01 <<'NETWORK'
[Network]
Address=fd00:1::1/64
Address=10.0.1.1/24
ConfigureWithoutCarrier=yes
IPv6AcceptRA=no
NETWORK
    # Makes an Ethernet card pass for a module's raw-IP interface.
    write_interface wwan0 02:00:00:00:00:01 <<'NETWORK'
[Link]
ARP=no
[Network]
KeepConfiguration=yes
IPv6AcceptRA=no
NETWORK

    ssh-keygen -q -t ed25519 -N '' -f "$work/technician"
    cp "$work/technician.pub" "$site/ssh/authorized_keys"
    make_signer operator
    cp "$work/operator.pem" "$site/update/keyring.pem"
    printf '%s\n' STEADY_SECONDS=6 "PATIENCE_SECONDS=$patience" >"$site/update/trial.conf"
}

# Usage: sign SYSTEM NAME SIGNER
sign() {
    "$tools/make-bundle" "$1" "$2" "$work/$3.pem" "$work/$3.key" "$work/stick/$2.raucb" >"$work/last-try" 2>&1 ||
        die "cannot sign $2: $(cat "$work/last-try")"
}

# A USB stick with three updates: `good`, the same by a stranger as `foreign`, and `unhealthy`,
# which boots but whose gateway ends at once.
write_stick() {
    mkdir "$work/stick" "$work/addition"
    cp "$system" "$work/good.squashfs"
    touch "$work/addition/updated"
    mksquashfs "$work/addition" "$work/good.squashfs" -quiet -no-progress -no-recovery >/dev/null
    sign "$work/good.squashfs" good operator
    make_signer stranger
    sign "$work/good.squashfs" foreign stranger

    unsquashfs -quiet -no-progress -dest "$work/unhealthy" "$system"
    sed -i 's|^ExecStart=.*|ExecStart=/bin/false|' "$work/unhealthy/usr/lib/systemd/system/frmcs-gateway.service"
    squash "$work/unhealthy" "$work/unhealthy.squashfs"
    sign "$work/unhealthy.squashfs" unhealthy operator

    mke2fs -q -t ext2 -d "$work/stick" "$1" 2G >/dev/null
    rm -r "$work"/{stick,unhealthy,good.squashfs,unhealthy.squashfs}
}
