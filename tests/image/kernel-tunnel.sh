# shellcheck shell=bash disable=SC2154 # `run` sets $programs and $work, and `call_rbc` sets $rbc
# Linux's GRE over FOU in the guest, opposite the tunnel of a trackside gateway.

# The kernel does no signalling, so it takes over the train's end of a session that our gateway set up.
the_kernels_gre_in_udp_talks_to_ours() {
    local near far train options
    call_rbc
    read -r near far < <(lab admin home | jq -r '.calls | max_by(.id).media | join(" ")')
    train=$(lab admin rbc-a | jq -r '.sessions[0].destApplicationIPAddress.ipv6Addr')
    take_the_gateway_away
    guest "modprobe fou6 && ip fou add port ${near##*:} ipproto 47 -6 &&
        ip route replace $(host_of "$far") dev wwan0"

    for options in '' 'ocsum' 'ocsum okey 7 oseq'; do
        guest "ip link add kernel-gre type ip6gre local $(host_of "$near") remote $(host_of "$far") $options \
                encaplimit none encap fou encap-sport ${near##*:} encap-dport ${far##*:} encap-csum &&
            ip link set kernel-gre mtu 1320 up &&
            ip address add $train/128 dev kernel-gre nodad &&
            ip route add fd00:a::10 dev kernel-gre"
        guest 'ping -c 3 -i 0.2 -w 120 -q fd00:a::10' >/dev/null || die "no echo with the options '$options'"
        # shellcheck disable=SC2016 # the guest expands them
        guest 'head -c 200000 /dev/urandom >/run/sent && exec 3<>/dev/tcp/fd00:a::10/7913 &&
            { cat /run/sent >&3 & head -c 200000 <&3 | cmp - /run/sent; }' ||
            die "TCP is damaged with the options '$options'"
        guest ip link delete kernel-gre
    done
    expect 'what the trackside dropped as damaged' 0 "$("$programs/frmcs-gateway" status --json \
        --config "$work/lab/trackside-a.toml" | jq '.counters.dropped | (.["bad-gre"] // 0) + (.malformed // 0)')"
}

# With SIGKILL, so that it does not end the session. Its firewall would keep the kernel's port shut.
take_the_gateway_away() {
    guest 'mkdir -p /run/systemd/system/frmcs-gateway.service.d &&
        printf "[Service]\nKillSignal=SIGKILL\n" >/run/systemd/system/frmcs-gateway.service.d/kill.conf &&
        systemctl daemon-reload && systemctl stop frmcs-gateway && nft delete table inet frmcs'
    wait "$stream" || true
}

# Usage: host_of [ADDRESS]:PORT
host_of() { tr -d '[]' <<<"${1%:*}"; }
