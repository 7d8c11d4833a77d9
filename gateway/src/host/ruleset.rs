//! The text of the gateway's nftables table.
//!
//! Interface names are checked, and all else that goes into it is a number or an address.

use std::fmt::Display;

use ipnet::IpNet;

use super::{Error, FIRST_RADIO_MARK, Forwarding, PROBE_MARK, Settings};
use crate::priority::{HANDLE, Plan};
use crate::user_plane::{LANES, TUN_NAME, TUNNEL_MARK, TUNNEL_PORTS, is_lane, lane_name};

/// A reply that may go back to a tight-coupled application.
const REPLY_MARK: u32 = 0xf2;

pub struct Ruleset {
    settings: Settings,
}

/// Whether the rules for tight-coupled traffic set its DSCP and MSS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Headers {
    Rewrite,
    Keep,
}

/// The rules that depend on what is open, by chain.
#[derive(Default)]
struct Openings {
    track: String,
    steer: String,
    classify: String,
    forward: String,
}

impl Ruleset {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let lan = &settings.lan_interface;
        for name in settings.radio_interfaces.iter().chain([lan]) {
            let plain = name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
            // The last four would name something else under /proc/sys/net.
            let reserved = ["", ".", "..", "all", "default"].contains(&name.as_str());
            if !plain || reserved || name.len() > 15 {
                return Err(Error::InterfaceName(name.clone()));
            }
            if is_lane(name) || (name == lan && settings.radio_interfaces.contains(lan)) {
                return Err(Error::InterfaceReused(name.clone()));
            }
        }
        Ok(Self { settings })
    }

    /// A script that replaces the table, whether or not it exists.
    pub fn render(
        &self,
        open: &[Forwarding],
        plan: &Plan,
        headers: Headers,
    ) -> Result<String, Error> {
        let mut openings = Openings::default();
        for forwarding in open {
            self.open(forwarding, plan, headers, &mut openings)?;
        }
        let Openings {
            track,
            steer,
            classify,
            forward,
        } = openings;
        let lan = quoted(&self.settings.lan_interface);
        let tun = quoted(TUN_NAME);
        let lanes = elements((0..LANES).map(|lane| quoted(&lane_name(lane))));
        let radios = elements(
            self.settings
                .radio_interfaces
                .iter()
                .map(|name| quoted(name)),
        );
        let own = self.settings.lan_addresses.iter().map(IpNet::addr);
        let own_v4 = elements(own.clone().filter(|address| address.is_ipv4()));
        let own_v6 = elements(own.filter(|address| address.is_ipv6()));
        let (first_port, last_port) = TUNNEL_PORTS.into_inner();
        let last_masqueraded_port = first_port - 1;
        Ok(format!(
            "\
table inet frmcs
delete table inet frmcs
table inet frmcs {{
    set radios {{ type ifname; {radios} }}
    set lanes {{ type ifname; {lanes} }}
    set own_v4 {{ type ipv4_addr; {own_v4} }}
    set own_v6 {{ type ipv6_addr; {own_v6} }}

    # Tunnels and what they carry stay out of connection tracking.
    chain track {{
        type filter hook prerouting priority raw
        iifname {tun} notrack accept
        iifname {lan} goto track_lan
        udp dport {first_port}-{last_port} socket mark {TUNNEL_MARK:#x} notrack
    }}
    chain track_lan {{
        ip daddr @own_v4 accept
        ip6 daddr @own_v6 accept
{track}        notrack
    }}
    chain track_output {{
        type filter hook output priority raw
        meta mark {TUNNEL_MARK:#x} notrack accept
        oifname @lanes goto into_tunnel
    }}
    # Of the gateway's own packets, only errors about what it forwards may enter a tunnel.
    chain into_tunnel {{
        icmp type destination-unreachable icmp code port-unreachable drop
        icmpv6 type destination-unreachable icmpv6 code port-unreachable drop
        icmp type {{ destination-unreachable, time-exceeded }} notrack accept
        icmpv6 type {{ destination-unreachable, packet-too-big, time-exceeded }} notrack accept
        drop
    }}

    # After replies have got their application's address back, and before routing.
    chain steer {{
        type filter hook prerouting priority -90
        ct state untracked accept
{steer}    }}
    chain forward {{
        type filter hook forward priority filter
        iifname {tun} oifname {lan} accept
        iifname {lan} oifname @lanes ct state untracked accept
{classify}{forward}        iifname {tun} drop
        oifname @lanes drop
        iifname @radios drop
        oifname @radios drop
    }}
    chain translate {{
        type nat hook postrouting priority srcnat
        iifname {lan} oifname @radios meta l4proto udp masquerade to :1024-{last_masqueraded_port}
        iifname {lan} oifname @radios masquerade
    }}

    chain input {{
        type filter hook input priority filter
        iifname {tun} drop
        iifname @radios goto from_radio
    }}
    chain from_radio {{
        ct state untracked udp dport {first_port}-{last_port} accept
        ct state established,related accept
        icmp type {{ destination-unreachable, time-exceeded, parameter-problem }} accept
        icmpv6 type {{ destination-unreachable, packet-too-big, time-exceeded, parameter-problem }} accept
        icmpv6 type {{ nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert }} ip6 hoplimit 255 accept
        icmpv6 type mld-listener-query ip6 saddr fe80::/10 accept
        meta nfproto ipv4 udp sport 67 udp dport 68 accept
        ip6 saddr fe80::/10 udp sport 547 udp dport 546 accept
        drop
    }}
}}
"
        ))
    }

    /// Every packet is judged anew, so a flow ends with its opening.
    fn open(
        &self,
        forwarding: &Forwarding,
        plan: &Plan,
        headers: Headers,
        rules: &mut Openings,
    ) -> Result<(), Error> {
        let radio = self.settings.radio_interfaces.get(forwarding.radio);
        let radio = quoted(radio.ok_or(Error::UnknownRadio(forwarding.radio))?);
        let lan = quoted(&self.settings.lan_interface);
        let mark = FIRST_RADIO_MARK + forwarding.radio as u32;
        let rewrite = |rule: String| {
            if headers == Headers::Rewrite {
                rule
            } else {
                String::new()
            }
        };
        // The kernel removes the TUN device and its routes when the process ends, and from then on
        // this matches nothing.
        let running = format!(
            "meta mark set {PROBE_MARK:#x} fib daddr . mark oifname {}",
            quoted(TUN_NAME)
        );
        let networks = IpNet::aggregate(&forwarding.networks);

        for (ip, v4) in [("ip6", false), ("ip", true)] {
            let addresses = list(
                forwarding
                    .addresses
                    .iter()
                    .filter(|address| address.is_ipv4() == v4),
            );
            let networks = list(
                networks
                    .iter()
                    .filter(|network| network.addr().is_ipv4() == v4),
            );
            let (Some(addresses), Some(networks)) = (addresses, networks) else {
                continue;
            };
            let outward = format!("{ip} saddr {addresses} {ip} daddr {networks}");
            let set_dscp = rewrite(format!("{ip} dscp set {}", forwarding.dscp & 0x3f));
            rules.track += &format!("        {outward} accept\n");
            // Not before routing: the kernel resets the priority of the IPv4 that it forwards.
            if let Some(class) = plan.class_of(&forwarding.application) {
                rules.classify +=
                    &format!("        {outward} meta priority set {HANDLE:x}:{class:x}\n");
            }
            rules.steer += &format!(
                "        iifname {lan} {outward} {running} meta mark set {mark:#x} {set_dscp} accept
        iifname {radio} ct direction reply ct original {ip} saddr {addresses} \
                 ct original {ip} daddr {networks} {running} meta mark set {REPLY_MARK:#x} accept\n"
            );
        }

        // A packet that connection tracking cannot place would leave without being masqueraded.
        let outward = format!(
            "iifname {lan} oifname {radio} meta mark {mark:#x} ct state new,established,related"
        );
        let clamp = rewrite(format!(
            "{outward} tcp flags syn tcp option maxseg size set rt mtu"
        ));
        let forward = format!(
            "        {clamp}
        {outward} accept
        iifname {radio} oifname {lan} meta mark {REPLY_MARK:#x} accept\n"
        );
        if !rules.forward.contains(&forward) {
            rules.forward += &forward;
        }
        Ok(())
    }
}

fn quoted(name: &str) -> String {
    format!("\"{name}\"")
}

/// nftables has no way to write an empty list.
fn list(items: impl Iterator<Item = impl Display>) -> Option<String> {
    let items: Vec<_> = items.map(|item| item.to_string()).collect();
    (!items.is_empty()).then(|| format!("{{ {} }}", items.join(", ")))
}

fn elements(items: impl Iterator<Item = impl Display>) -> String {
    list(items)
        .map(|list| format!("elements = {list};"))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ruleset(lan: &str, radio: &str) -> Result<Ruleset, Error> {
        Ruleset::new(Settings {
            lan_interface: lan.into(),
            lan_addresses: Vec::new(),
            radio_interfaces: vec![radio.into()],
        })
    }

    #[test]
    fn a_name_that_could_alter_the_ruleset_or_a_path_is_refused() {
        for name in [
            "",
            "a\" accept",
            "a\nb",
            "wwan*",
            "a;b",
            "$x",
            "a\\",
            "../x",
            "..",
            "all",
            "sixteen-letters-",
        ] {
            assert!(
                matches!(ruleset(name, "wwan0"), Err(Error::InterfaceName(_))),
                "{name}"
            );
            assert!(
                matches!(ruleset("lan0", name), Err(Error::InterfaceName(_))),
                "{name}"
            );
        }
        assert!(ruleset("eth0.100", "drop").is_ok());
    }

    #[test]
    fn an_interface_has_one_part() {
        assert!(matches!(
            ruleset("eth0", "eth0"),
            Err(Error::InterfaceReused(_))
        ));
        assert!(matches!(
            ruleset("eth0", TUN_NAME),
            Err(Error::InterfaceReused(_))
        ));
    }

    #[test]
    fn an_unknown_radio_is_refused() {
        let open = Forwarding {
            application: "cab-radio".into(),
            addresses: Vec::new(),
            networks: Vec::new(),
            radio: 1,
            dscp: 0,
        };
        let outcome =
            ruleset("lan0", "wwan0")
                .unwrap()
                .render(&[open], &Plan::default(), Headers::Rewrite);
        assert!(matches!(outcome, Err(Error::UnknownRadio(1))));
    }
}
