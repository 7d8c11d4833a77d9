//! The firewall and the routes, with real packets.

use std::net::{SocketAddr, UdpSocket};

use super::Forwarding;
use super::testbed::{
    APP, GATEWAY, NEIGHBOUR, Namespace, Site, at, ip, next_traffic_class, pass, receive, wait_until,
};

/// Both radios get the same addresses, each in a network of its own.
const RADIO: [&str; 2] = ["fd00:f::2", "10.255.0.2"];
const NEXT_HOP: [&str; 2] = ["fd00:f::1", "10.255.0.1"];
const SERVERS: [[&str; 2]; 2] = [["fd00:10::2", "10.10.0.2"], ["fd00:20::2", "10.20.0.2"]];

struct Train {
    site: Site,
    networks: [Namespace; 2],
}

/// A socket of the cab radio, and one of a server.
struct Call {
    app: UdpSocket,
    server: UdpSocket,
    radio: usize,
    family: usize,
}

#[test]
fn a_bound_application_reaches_both_domains_with_its_dscp() {
    let train = Train::new();
    let gateway = train.site.start();
    train
        .site
        .set_forwarding(&gateway, &[forwarding(0), forwarding(1)]);
    for (radio, family) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let call = train.call(APP, radio, family);
        assert_eq!(call.talk().ip(), ip(RADIO[family]));
        let dscp = next_traffic_class(&call.server, || call.send()) >> 2;
        assert!(dscp == 46 || (dscp == 0 && in_user_namespace()), "{dscp}");
    }
}

#[test]
fn nothing_else_is_forwarded() {
    let train = Train::new();
    let gateway = train.site.start();
    train.site.set_forwarding(&gateway, &[forwarding(0)]);
    for family in 0..2 {
        train.assert_closed(&train.call(NEIGHBOUR, 0, family), None);
        train.assert_closed(&train.call(APP, 1, family), None);
        let call = train.call(APP, 0, family);
        train.assert_no_way_in(&call, call.app.local_addr().unwrap());
    }
}

#[test]
fn flows_under_way_end_with_unbinding_a_stop_or_a_crash() {
    let train = Train::new();
    for ending in ["unbinding", "crash", "stop"] {
        let gateway = train.site.start();
        train.site.set_forwarding(&gateway, &[forwarding(0)]);
        let calls = [0, 1].map(|family| train.call(APP, 0, family));
        let mapped = calls.each_ref().map(Call::talk);
        match ending {
            "unbinding" => train.site.set_forwarding(&gateway, &[]),
            "stop" => train.site.block_on(&gateway, gateway.host.stop()),
            // This undoes nothing but what the kernel undoes for a killed process.
            _ => {
                drop(gateway);
                train.site.wait_for_no_tun();
            }
        }
        for (call, mapped) in calls.iter().zip(mapped) {
            train.assert_closed(call, Some(mapped));
        }
        if ending == "stop" {
            assert!(
                !train
                    .site
                    .gateway
                    .sh("ip rule; ip -6 rule")
                    .contains("lookup 99")
            );
        }
    }
}

#[test]
fn a_flow_follows_its_opening_to_another_radio() {
    let train = Train::new();
    train.networks[1].add_addresses("lo", SERVERS[0]);
    let gateway = train.site.start();
    for (family, server) in SERVERS[0].into_iter().enumerate() {
        train.site.set_forwarding(&gateway, &[forwarding(0)]);
        let call = train.call(APP, 0, family);
        call.talk();
        train.site.set_forwarding(
            &gateway,
            &[Forwarding {
                radio: 1,
                ..forwarding(0)
            }],
        );
        let call = Call {
            server: train.networks[1].udp(server, 5060),
            ..call
        };
        // The kernel spends one packet on forgetting the old mapping.
        call.app
            .send_to(b"hello", call.server.local_addr().unwrap())
            .unwrap();
        call.talk();
    }
}

#[test]
fn from_a_radio_only_replies_reach_the_gateway() {
    let train = Train::new();
    let _gateway = train.site.start();
    // A port of the tunnels' range is closed too, unless it is a tunnel's.
    for (family, port) in [(0, 8443), (1, 8443), (0, 62_000), (1, 62_000)] {
        let own = train.own_socket(0, family, port);
        let server = train.networks[0].udp(SERVERS[0][family], 0);
        let stranger = train.networks[0].udp(SERVERS[0][family], 0);
        let address = pass(&own, server.local_addr().unwrap(), &server, b"request");
        stranger.send_to(b"unasked", address).unwrap();
        pass(&server, address, &own, b"reply");
    }
}

#[test]
fn other_interfaces_are_left_alone() {
    let train = Train::new();
    let depot = Namespace::new();
    let (own, theirs) = (["fd00:d::1", "10.13.0.1"], ["fd00:d::2", "10.13.0.2"]);
    train
        .site
        .gateway
        .wire("service0", own, &depot, "eth0", theirs);
    let _gateway = train.site.start();
    let settings = train
        .site
        .gateway
        .sh("cd /proc/sys/net/ipv4/conf/service0; cat rp_filter forwarding");
    assert_eq!(settings, "1\n0\n");
    for family in 0..2 {
        let service = train.site.gateway.udp(own[family], 22);
        pass(
            &depot.udp(theirs[family], 0),
            at(own[family], 22),
            &service,
            b"hello",
        );
    }
}

#[test]
fn a_radio_that_appears_later_is_set_up_too() {
    let site = Site::new();
    site.gateway
        .sh("echo 2 > /proc/sys/net/ipv4/conf/default/rp_filter");
    let gateway = site.start();
    site.gateway
        .sh("ip link add wwan1 type veth peer name module");
    wait_until("the radio's settings", || {
        site.block_on(&gateway, tokio::task::yield_now());
        site.gateway
            .sh("cd /proc/sys/net/ipv4/conf/wwan1; cat rp_filter forwarding")
            == "0\n1\n"
    });
}

impl Train {
    fn new() -> Self {
        let (site, networks) = (Site::new(), [Namespace::new(), Namespace::new()]);
        for (radio, network) in networks.iter().enumerate() {
            site.gateway
                .wire(&format!("wwan{radio}"), RADIO, network, "eth0", NEXT_HOP);
            network.add_addresses("lo", SERVERS[radio]);
            for (family, flag) in ["-6", "-4"].into_iter().enumerate() {
                // With a way back to the train, only the firewall keeps the two apart.
                network.sh(&format!(
                    "ip {flag} route add default via {}",
                    RADIO[family]
                ));
                site.gateway.sh(&format!(
                    "ip {flag} route add default via {hop} dev wwan{radio} table 10{radio} onlink
                     ip {flag} rule add priority 100{radio} oif wwan{radio} table 10{radio}
                     ip {flag} rule add priority 200{radio} fwmark 0x10{radio} table 10{radio}
                     ip {flag} route replace default via {hop} dev wwan0 onlink",
                    hop = NEXT_HOP[family],
                ));
            }
        }
        site.gateway
            .sh("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
        Self { site, networks }
    }

    fn call(&self, from: [&str; 2], radio: usize, family: usize) -> Call {
        let server = self.networks[radio].udp(SERVERS[radio][family], 5060);
        Call {
            app: self.site.lan.udp(from[family], 0),
            server,
            radio,
            family,
        }
    }

    fn own_socket(&self, radio: usize, family: usize, port: u16) -> UdpSocket {
        let socket = self.site.gateway.udp(RADIO[family], port);
        socket2::SockRef::from(&socket)
            .bind_device(Some(format!("wwan{radio}").as_bytes()))
            .unwrap();
        socket
    }

    fn assert_closed(&self, call: &Call, mapped: Option<SocketAddr>) {
        call.send();
        // What follows it over both links would have come second.
        let (inner, outer) = (
            self.site.gateway.udp(GATEWAY[call.family], 0),
            self.own_socket(call.radio, call.family, 0),
        );
        pass(&call.app, inner.local_addr().unwrap(), &inner, b"behind");
        pass(
            &outer,
            call.server.local_addr().unwrap(),
            &call.server,
            b"behind",
        );
        self.assert_no_way_in(call, mapped.unwrap_or(call.app.local_addr().unwrap()));
    }

    fn assert_no_way_in(&self, call: &Call, address: SocketAddr) {
        let (inner, outer) = (
            self.site.gateway.udp(GATEWAY[call.family], 0),
            self.own_socket(call.radio, call.family, 0),
        );
        let back = pass(
            &outer,
            call.server.local_addr().unwrap(),
            &call.server,
            b"request",
        );
        call.server.send_to(b"unwanted", address).unwrap();
        pass(&call.server, back, &outer, b"behind");
        pass(&inner, call.app.local_addr().unwrap(), &call.app, b"behind");
    }
}

impl Call {
    fn send(&self) {
        self.app
            .send_to(b"hello", self.server.local_addr().unwrap())
            .unwrap();
    }

    /// A request and its reply. Gives the address at which the server sees the application.
    fn talk(&self) -> SocketAddr {
        self.send();
        let (_, mapped) = receive(&self.server);
        pass(&self.server, mapped, &self.app, b"reply");
        mapped
    }
}

/// There the kernel may refuse rules that change a packet.
fn in_user_namespace() -> bool {
    let map = std::fs::read_to_string("/proc/self/uid_map").unwrap();
    !map.split_whitespace().eq(["0", "0", "4294967295"])
}

/// The domain that has the radio's number.
fn forwarding(radio: usize) -> Forwarding {
    let [v6, v4] = SERVERS[radio];
    let networks = [format!("{v6}/48"), format!("{v4}/16"), format!("{v4}/24")];
    let networks = networks
        .iter()
        .map(|network| network.parse().unwrap())
        .collect();
    Forwarding {
        application: "cab-radio".into(),
        addresses: APP.map(ip).into(),
        networks,
        radio,
        dscp: 46,
    }
}
