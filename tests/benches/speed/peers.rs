//! The gateway and its peers, each in turn between the hosts `gateway` and `trackside-a`.

use std::fs;
use std::net::IpAddr;

use anyhow::Result;
use frmcs_tests::plan::{HOME, Radio, TCMS_GROUND, TRACKSIDE_A, TRAIN_LAN};
use frmcs_tests::{FAMILIES, GATEWAY, Lab, Player, ping, wait};

use crate::tools::{Process, sh};

#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Gateway,
    OpenVpn,
    WireguardGo,
    Kernel,
}

pub const CARRIERS: [Carrier; 4] = [
    Carrier::Gateway,
    Carrier::OpenVpn,
    Carrier::WireguardGo,
    Carrier::Kernel,
];

/// One end of the way from the train's LAN to the trackside's.
struct End {
    host: &'static str,
    interface: &'static str,
    address: IpAddr,
    next_hops: [IpAddr; 2],
    lan: [String; 2],
}

/// A lab with one fixed radio, whose gateways have been stopped.
pub fn lab() -> Result<Lab> {
    let lab = Lab::with(&["--radios", "fixed", "--single-radio"]).up()?;
    let [train, trackside] = ends();
    // Only plain routing needs these.
    let radio = Radio(0).transit().host(2).both();
    let own = [Radio(0).pool(HOME), TRACKSIDE_A.wan()].map(|subnet| subnet.host(2).both());
    sh(&lab, "radio0", &routes(&train.lan, own[0]))?;
    sh(&lab, "backbone", &routes(&train.lan, radio))?;
    sh(&lab, "backbone", &routes(&trackside.lan, own[1]))?;
    stop_gateways(&lab)?;
    Ok(lab)
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gateway => "gateway",
            Self::OpenVpn => "OpenVPN",
            Self::WireguardGo => "wireguard-go",
            Self::Kernel => "kernel routing",
        }
    }

    /// Carries traffic from `tcms` while `work` runs, which gets the addresses of `tcms-ground`.
    pub fn carry(self, lab: &Lab, work: impl FnOnce([IpAddr; 2]) -> Result<()>) -> Result<()> {
        if self == Self::Gateway {
            return through_gateways(lab, work);
        }
        let [train, trackside] = ends();
        let mut daemons = Vec::new();
        for (end, far) in [(&train, &trackside), (&trackside, &train)] {
            let everything = ["::/0", "0.0.0.0/0"].map(str::to_owned);
            sh(lab, end.host, &routes(&everything, end.next_hops))?;
            daemons.extend(self.start(lab, end, far)?);
        }
        let (tcms, ground) = (lab.host("tcms")?, TCMS_GROUND.addresses().both());
        for address in ground {
            wait::until_true(&format!("{} to carry a ping", self.name()), || {
                ping(&tcms, address, Default::default())
            })?;
        }
        work(ground)?;
        drop(daemons);
        for end in [train, trackside] {
            sh(
                lab,
                end.host,
                "ip -6 route flush default; ip route flush default",
            )?;
            // A killed wireguard-go leaves it behind.
            let _ = fs::remove_file(format!("/var/run/wireguard/{}.sock", end.tunnel()));
        }
        Ok(())
    }

    fn start(self, lab: &Lab, end: &End, far: &End) -> Result<Option<Process>> {
        let (tunnel, address) = (end.tunnel(), far.address);
        let (line, mtu) = match self {
            // It gets the gateway's buffers, and as large an MTU as fits.
            Self::OpenVpn => (
                format!(
                    "openvpn --dev {tunnel} --dev-type tun --disable-dco --proto udp6 \
                     --remote {address} --cipher none --auth none --tun-mtu 1452 --mssfix 0 \
                     --fast-io --sndbuf 2097152 --rcvbuf 2097152"
                ),
                1452,
            ),
            Self::WireguardGo => (format!("wireguard-go --foreground {tunnel}"), 1420),
            Self::Gateway | Self::Kernel => return Ok(None),
        };
        let daemon = Process::start(lab, end.host, &line)?;
        let mut script = format!("ip link set {tunnel} up mtu {mtu} txqueuelen 2048\n");
        if self == Self::WireguardGo {
            let (own_key, far_key) = (end.key(lab)?, far.key(lab)?);
            script += &format!(
                "wg set {tunnel} listen-port 51820 private-key '{own_key}' \
                 peer $(wg pubkey <'{far_key}') endpoint [{address}]:51820 allowed-ips {}\n",
                far.lan.join(",")
            );
        }
        for prefix in &far.lan {
            script += &format!("ip route replace {prefix} dev {tunnel}\n");
        }
        let mut outcome = Ok(String::new());
        let ready = wait::until_true(&format!("`{line}` to make its device"), || {
            outcome = sh(lab, end.host, &script);
            Ok(outcome.is_ok())
        });
        outcome.and(ready).map(|()| Some(daemon))
    }
}

impl End {
    /// wireguard-go names its control socket after it, in a folder that the whole machine shares.
    fn tunnel(&self) -> String {
        format!("{}-{}", self.interface, std::process::id())
    }

    /// The file of its WireGuard key.
    fn key(&self, lab: &Lab) -> Result<String> {
        let file = lab.directory().password_file(self.interface);
        if !file.exists() {
            fs::write(&file, sh(lab, self.host, "wg genkey")?)?;
        }
        Ok(file.display().to_string())
    }
}

fn through_gateways(lab: &Lab, work: impl FnOnce([IpAddr; 2]) -> Result<()>) -> Result<()> {
    for host in [TRACKSIDE_A.name, GATEWAY] {
        lab.restart(host)?;
        lab.await_ready(host)?;
    }
    let tcms = Player::ready(lab, "tcms")?;
    // The remote has to bind again.
    let [v6, v4] = FAMILIES
        .map(|family| wait::until("a session", || Ok(tcms.open(TCMS_GROUND.name, family).ok())));
    work([v6?.destination, v4?.destination])?;
    stop_gateways(lab)
}

/// The peers run with no firewall at all.
fn stop_gateways(lab: &Lab) -> Result<()> {
    for end in ends() {
        lab.stop(end.host)?;
        let script = "nft delete table inet frmcs; cd /proc/sys/net
            echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding";
        sh(lab, end.host, script)?;
    }
    Ok(())
}

fn ends() -> [End; 2] {
    let sides = [
        (GATEWAY, "wwan0", Radio(0).pool(HOME), TRAIN_LAN),
        (TRACKSIDE_A.name, "wan0", TRACKSIDE_A.wan(), TRACKSIDE_A.lan),
    ];
    sides.map(|(host, interface, link, lan)| End {
        host,
        interface,
        address: link.host(2).v6.into(),
        next_hops: link.router().both(),
        lan: lan.prefixes(),
    })
}

fn routes(prefixes: &[String; 2], next_hops: [IpAddr; 2]) -> String {
    let each = prefixes.iter().zip(next_hops);
    each.map(|(prefix, via)| format!("ip route replace {prefix} via {via}\n"))
        .collect()
}
