//! The address plan as hosts, cables and `ip` commands.

use std::collections::BTreeMap;

use crate::options::{Options, RadioKind};
use crate::plan::{self, Addresses, FAMILIES, Family, GATEWAY, Radio, Subnet};

const BACKBONE: &str = "backbone";
/// The LANs' bridges have a namespace to themselves, where no firewall or address can get at them.
const SWITCHES: &str = "switches";

#[derive(Default)]
pub struct Topology {
    pub hosts: BTreeMap<String, Setup>,
    pub cables: Vec<[Port; 2]>,
}

#[derive(Default)]
pub struct Setup {
    /// Under `/proc/sys/net`. Written before any interface exists.
    pub sysctls: Vec<(&'static str, &'static str)>,
    /// For `ip -batch`, once the cables are in.
    pub commands: Vec<String>,
}

pub struct Port {
    pub host: String,
    pub interface: String,
}

impl Topology {
    pub fn new(options: &Options) -> Self {
        let mut net = Self::default();
        net.forward(BACKBONE);
        let no_ipv6 = ("ipv6/conf/default/disable_ipv6", "1");
        net.host(SWITCHES).sysctls.push(no_ipv6);

        let apps = plan::APPS.map(|app| (app.name, app.addresses));
        net.lan(GATEWAY, plan::TRAIN_LAN, apps);
        net.host(plan::GNSS);
        for radio in options.fitted_radios() {
            net.radio(radio, options);
        }
        if options.external_gateway {
            net.ip(GATEWAY, "address flush scope global".to_owned());
        }
        for domain in plan::DOMAINS {
            net.uplink(domain.name, "eth0", domain.core());
            net.default_route(domain.name, domain.core());
        }
        for trackside in plan::TRACKSIDES {
            net.uplink(trackside.name, "wan0", trackside.wan());
            let remotes = trackside.remotes().map(|r| (r.name, r.addresses()));
            net.lan(trackside.name, trackside.lan, remotes);
        }

        let pki = plan::PKI;
        for addresses in [plan::PKI_DNS, plan::PKI_SERVER] {
            for address in addresses.both() {
                net.ip(pki.name, format!("address add {address} dev lo"));
            }
        }
        let behind = plan::PKI_NETWORK.prefixes();
        net.route(pki.trackside.name, behind, pki.addresses());
        net
    }

    fn lan<'a>(
        &mut self,
        router: &str,
        subnet: Subnet,
        hosts: impl IntoIterator<Item = (&'a str, Addresses)>,
    ) {
        let bridge = format!("br-{router}");
        let create = format!("link add {bridge} up type bridge mcast_snooping 0");
        self.ip(SWITCHES, create);
        self.plug(router, "lan0", &bridge, subnet.router());
        for (host, addresses) in hosts {
            self.plug(host, "eth0", &bridge, addresses);
            self.default_route(host, subnet);
        }
    }

    fn radio(&mut self, radio: Radio, options: &Options) {
        let (module, wwan) = (radio.name(), radio.interface());
        self.forward(&module);
        self.uplink(&module, "core", radio.transit());
        self.default_route(&module, radio.transit());
        for domain in plan::DOMAINS {
            let pool = radio.pool(domain).prefixes();
            self.route(BACKBONE, pool, radio.transit().host(2));
        }
        // A module's interface is raw IP: it has no neighbours to find.
        for (host, interface) in [(GATEWAY, wwan.as_str()), (&module, "train")] {
            self.ip(
                host,
                format!("link set dev {interface} address 02:00:00:00:00:01 arp off"),
            );
        }
        self.cable((GATEWAY, &wwan), (&module, "train"));
        if options.radios == RadioKind::Fixed {
            let pool = radio.pool(plan::HOME);
            self.address(&module, "train", pool.router(), &FAMILIES);
            self.address(GATEWAY, &wwan, pool.host(2), options.ip_type.families());
        }
    }

    fn plug(&mut self, host: &str, interface: &str, bridge: &str, addresses: Addresses) {
        self.cable((host, interface), (SWITCHES, host));
        self.ip(SWITCHES, format!("link set dev {host} master {bridge}"));
        self.address(host, interface, addresses, &FAMILIES);
    }

    fn uplink(&mut self, host: &str, interface: &str, subnet: Subnet) {
        self.cable((host, interface), (BACKBONE, host));
        self.address(BACKBONE, host, subnet.router(), &FAMILIES);
        self.address(host, interface, subnet.host(2), &FAMILIES);
    }

    fn cable(&mut self, one: (&str, &str), other: (&str, &str)) {
        let ports = [one, other].map(|(host, interface)| {
            self.ip(host, format!("link set dev {interface} up"));
            Port {
                host: host.to_owned(),
                interface: interface.to_owned(),
            }
        });
        self.cables.push(ports);
    }

    fn address(&mut self, host: &str, interface: &str, addresses: Addresses, only: &[Family]) {
        for (family, address) in FAMILIES.into_iter().zip(addresses.with_lengths()) {
            let flags = if family == Family::V6 { "nodad" } else { "" };
            if only.contains(&family) {
                let command = format!("address add {address} dev {interface} {flags}");
                self.ip(host, command);
            }
        }
    }

    fn default_route(&mut self, host: &str, subnet: Subnet) {
        let everything = ["::/0", "0.0.0.0/0"].map(str::to_owned);
        self.route(host, everything, subnet.router());
    }

    fn route(&mut self, host: &str, prefixes: [String; 2], next_hop: Addresses) {
        for (prefix, via) in prefixes.into_iter().zip(next_hop.both()) {
            self.ip(host, format!("route add {prefix} via {via}"));
        }
    }

    fn forward(&mut self, host: &str) {
        let forwarding = [("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")];
        self.host(host).sysctls.extend(forwarding);
    }

    fn ip(&mut self, host: &str, command: String) {
        self.host(host).commands.push(command);
    }

    fn host(&mut self, name: &str) -> &mut Setup {
        self.hosts.entry(name.to_owned()).or_insert_with(|| Setup {
            // A new namespace copies the machine's IPv4 settings, whatever they are.
            sysctls: vec![
                ("ipv4/ip_forward", "0"),
                ("ipv4/conf/all/rp_filter", "0"),
                ("ipv4/conf/default/rp_filter", "0"),
                ("ipv6/conf/default/accept_dad", "0"),
                ("ipv6/conf/default/router_solicitations", "0"),
            ],
            commands: vec!["link set dev lo up".to_owned()],
        })
    }
}
