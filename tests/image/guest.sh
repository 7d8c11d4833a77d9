# shellcheck shell=bash disable=SC2154 # `run` sets $work and $programs
# The image in QEMU, in place of the gateway of a lab.

# For each wait. Without KVM, on a busy machine, a boot takes minutes.
patience=600
qemu=''

lab() { "$programs/frmcs-lab" "$1" --dir "$work/lab" "${@:2}"; }
on() { lab exec "$1" -- "${@:2}"; }

# Usage: await WHAT COMMAND...
# What the command printed last is left in $work/last-try.
await() {
    local deadline=$((SECONDS + patience))
    until "${@:2}" >"$work/last-try" 2>&1; do
        [ $SECONDS -lt $deadline ] || die "waited in vain for $1: $(cat "$work/last-try")"
        if ! kill -0 "$qemu" 2>/dev/null; then
            wait "$qemu" || die "QEMU failed during the wait for $1"
            start_qemu
        fi
        sleep "${pause:-2}"
    done
}

# Usage: expect WHAT WANTED ACTUAL
expect() { [ "$2" = "$3" ] || die "$1 is '$3' and not '$2'"; }

start_lab() {
    cat >"$work/patch.toml" <<'PATCH'
state-dir = false
control-socket = false
location = false
api.key = { file = false, credential = "secret_api.key" }
radios.radio0.port = "/dev/ttyS2"
# An emulated processor is slow.
timers = { session-setup = "60s", radio-silence = "60s" }
PATCH
    lab up --external-gateway --single-radio --gateway-config "$work/patch.toml" >/dev/null
    # Hubs, not switches: both ends of the radio's raw-IP link have one hardware address.
    for interface in lan0 wwan0; do
        on gateway ip -batch - <<COMMANDS
link add hub-$interface up type bridge mcast_snooping 0
tuntap add tap-$interface mode tap
link set dev $interface address 02:00:00:00:00:ff master hub-$interface
link set dev tap-$interface up master hub-$interface
link set dev $interface type bridge_slave learning off
link set dev tap-$interface type bridge_slave learning off
COMMANDS
    done
}

power_on() {
    console_start=$(($(stat -c %s "$work/console") + 1))
    start_qemu
}

# The module is on the third serial port, since the UEFI firmware takes the first two for its console.
# A reboot ends QEMU, and `await` starts another. QEMU 7.2 keeps its translations over a reset, and
# can then spend minutes on GRUB's writes to a page that held code.
start_qemu() {
    "$programs/frmcs-lab" exec --dir "$work/lab" gateway -- qemu-system-x86_64 \
        -machine q35 -accel tcg -cpu qemu64 -m 1G -nodefaults -display none -no-reboot \
        -drive if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd \
        -drive if=pflash,format=raw,snapshot=on,file=/usr/share/OVMF/OVMF_VARS_4M.fd \
        -drive "if=none,id=disk,format=raw,file=$work/disk.img" -device virtio-blk-pci,drive=disk,bootindex=0 \
        -drive "if=none,id=stick,format=raw,readonly=on,file=$work/stick.img" \
        -device virtio-blk-pci,drive=stick,serial=stick \
        -device virtio-rng-pci \
        -chardev "file,id=console,append=on,path=$work/console" -device isa-serial,chardev=console,index=0 \
        -chardev "serial,id=module,path=$work/lab/run/radio0.tty" -device isa-serial,chardev=module,index=2,irq=5 \
        -netdev tap,id=lan,ifname=tap-lan0,script=no,downscript=no \
        -device virtio-net-pci,netdev=lan,mac=02:00:00:00:01:01,romfile= \
        -netdev tap,id=wwan,ifname=tap-wwan0,script=no,downscript=no \
        -device virtio-net-pci,netdev=wwan,mac=02:00:00:00:00:01,romfile= </dev/null &
    qemu=$!
}

cut_power() {
    kill -KILL "$qemu"
    wait "$qemu" 2>/dev/null || true
    qemu=''
}

# Whether the console has shown this text since the power came on.
console_shows() { grep -q -a -F "$1" < <(tail -c "+$console_start" "$work/console"); }

# Runs a command line on the guest, as a technician on the train's LAN would. Its host key must never change.
guest() {
    on tcms timeout "${limit:-$patience}" ssh -n -F /dev/null -i "$work/technician" -o IdentityAgent=none \
        -o BatchMode=yes -o LogLevel=error -o KexAlgorithms=curve25519-sha256 \
        -o ConnectTimeout=30 -o ServerAliveInterval=10 -o ServerAliveCountMax=12 \
        -o UserKnownHostsFile="$work/known-hosts" -o StrictHostKeyChecking=accept-new root@10.0.1.1 "$@"
}

# The guest may go down before it has answered.
reboot_guest() { guest systemctl reboot || true; }

await_slot() { await "slot $1 to run" guest "grep -q rauc.slot=$1 /proc/cmdline"; }

obapp() {
    local pki=$work/lab/pki
    on etcs curl -sS --fail-with-body --noproxy '*' --max-time "$patience" \
        --cacert "$pki/ca.pem" --cert "$pki/etcs.pem" --key "$pki/etcs.key" \
        -H 'content-type: application/json' "https://[fd00:1::1]:8443/obapp/v1.0$1" "${@:2}"
}

# ETCS binds and calls the RBC. Sets $binding, $stream, which is the reader of its events, and $rbc.
call_rbc() {
    await 'a registration' obapp /registrations -d '{"appCategory": "etcs", "staticId": "etcs-1"}'
    binding=$(jq -r .dynamicId "$work/last-try")
    : >"$work/events"
    obapp "/notifications/$binding/events" --no-buffer >"$work/events" 2>/dev/null &
    stream=$!
    await 'service' grep -q '"fsdAVL":true' "$work/events"
    obapp "/sessions/$binding" -d '{"localAppIPAddress": "fd00:1::10", "communicationCategory": "critical",
        "recipient": {"remoteId": "id031123.ty01.cc00c.ertms"}}' >/dev/null
    await 'the final answer' grep -q -i finalAnswer "$work/events"
    rbc=$(sed -n 's/^data://p' "$work/events" | jq -r '.. | .destApplicationIPAddress?.ipv6Addr // empty')
    [ -n "$rbc" ] || die "no session: $(cat "$work/events")"
}

# ETCS calls the RBC, and gets back what it sends.
play_etcs() {
    call_rbc
    head -c 200000 /dev/urandom >"$work/sent"
    # shellcheck disable=SC2016 # the inner shell expands them
    on etcs timeout $patience bash -c 'exec 3<>"/dev/tcp/$0/7913"; cat "$1" >&3 & head -c 200000 <&3' \
        "$rbc" "$work/sent" | cmp - "$work/sent"
    obapp "/registrations/$binding" -X DELETE >/dev/null
    wait "$stream" || true
}
