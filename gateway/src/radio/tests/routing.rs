//! Tables, rules and addresses, and the fixed kind of radio.

use std::path::Path;

use super::module::Module;
use super::rig::*;
use crate::config::RadioKind;

pub fn fixed(gateways: Vec<std::net::IpAddr>) -> crate::radio::Settings {
    let kind = RadioKind::Fixed {
        gateways,
        dns: addresses(["10.10.0.53"]),
    };
    settings(0, kind, Path::new("/nonexistent"))
}

#[test]
fn two_radios_with_the_same_address_keep_their_traffic_apart() {
    isolated(async || {
        let networks = ["wwan0", "wwan1"].map(Network::cellular);
        let modules = [Module::new(), Module::new()];
        let mut radios =
            [0, 1].map(|index| Radio::start(modules[index].settings(index, modem()), timing()));
        assert_eq!(
            radios[0].link().await.addresses,
            radios[1].link().await.addresses
        );

        for (index, interface) in ["wwan0", "wwan1"].into_iter().enumerate() {
            for pcscf in [PCSCF_V6, PCSCF_V4] {
                round_trip(interface, pcscf, interface).await;
                let marked = ip(&format!("route get {pcscf} mark {}", 0x100 + index));
                assert!(
                    marked.contains(&format!("dev {interface} table {}", 100 + index)),
                    "{marked}"
                );
            }
        }
        for (network, interface) in networks.iter().zip(["wwan0", "wwan1"]) {
            assert!(
                network
                    .received
                    .lock()
                    .unwrap()
                    .iter()
                    .all(|(_, text)| text == interface)
            );
        }
        let main = ip("-4 route") + &ip("-6 route");
        assert!(
            main.lines().all(|route| route.starts_with("fe80::/64")),
            "{main}"
        );

        let [first, second] = radios;
        first.stop().await;
        round_trip("wwan1", PCSCF_V6, "still").await;
        round_trip("wwan1", PCSCF_V4, "still").await;
        second.stop().await;
        assert_eq!(kernel_state(), [""; 0]);
    });
}

#[test]
fn what_a_killed_predecessor_left_is_replaced() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        radio.link().await;
        let clean = kernel_state();
        radio.stop().await;
        for leftover in [
            "address add 10.99.0.1/24 dev wwan0",
            "address add 10.99.0.2/24 dev wwan0",
            "address add 2001:db8::7/64 dev wwan0 nodad",
            "route add default via 10.99.0.9 dev wwan0 onlink table 100",
            "route add fd00:99::/64 dev wwan0 table 100",
            "-4 rule add priority 1000 oif gone0 table 100",
            "-6 rule add priority 2000 fwmark 0x100 table 7",
        ] {
            ip(leftover);
        }
        let mut radio = module.start();
        radio.link().await;
        assert_eq!(kernel_state(), clean);

        ip("address flush dev wwan0 scope global");
        eventually("the addresses are put back", || kernel_state() == clean).await;
    });
}

#[test]
fn a_learnt_path_mtu_disturbs_nothing_and_is_kept() {
    isolated(async || {
        let (network, module) = (Network::cellular("wwan0"), Module::new());
        network.inside(|| {
            std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
            ip("route add 10.12.0.1 dev far mtu lock 1000")
        });
        let mut radio = module.start();
        radio.link().await;
        let socket = tokio::net::UdpSocket::bind("0.0.0.0:0").await.unwrap();
        socket.bind_device(Some(b"wwan0")).unwrap();
        socket.writable().await.unwrap();
        let learnt = || ip("route get 10.12.0.1 oif wwan0").contains("mtu 1000");
        eventually("the path's MTU is learnt", || {
            socket
                .try_send_to(&[0; 1200], "10.12.0.1:9".parse().unwrap())
                .is_ok()
                && learnt()
        })
        .await;
        for _ in 0..3 {
            module.say("+C5GREG: 1");
            module.sees("AT+CESQ", 1).await;
        }
        assert!(learnt());
        let history = radio.stop().await;
        assert!(
            history
                .iter()
                .skip_while(|status| status.link.is_none())
                .all(|status| status.link.is_some())
        );
    });
}

#[test]
fn a_fixed_radio_follows_carrier_and_addresses() {
    isolated(async || {
        let network = Network::ethernet("wwan0");
        let mut radio = Radio::start(fixed(Vec::new()), timing());
        radio.problem("has no address").await;
        ip("address add 192.0.2.2/24 dev wwan0");
        let first = radio.link().await;
        assert_eq!(
            (&first.addresses, first.mtu),
            (&addresses(["192.0.2.2"]), 1500)
        );
        round_trip("wwan0", PCSCF_V4, "on-link").await;

        ip("link set wwan0 mtu 1400");
        let smaller = radio.link().await;
        assert_eq!((smaller.mtu, smaller.epoch), (1400, first.epoch));
        ip("address add 2001:db8::2/64 dev wwan0 nodad");
        let second = radio.link().await;
        assert_eq!(second.addresses, addresses(["2001:db8::2", "192.0.2.2"]));
        assert_ne!(second.epoch, first.epoch);

        network.inside(|| ip("link set far down"));
        assert_eq!(radio.problem("no carrier").await.link, None);
        eventually("the table is emptied", || {
            !kernel_state().concat().contains("table 100")
        })
        .await;
        network.inside(|| ip("link set far up"));
        assert_ne!(radio.link().await.epoch, second.epoch);

        radio.handle.select(abroad());
        let status = radio.until(|status| status.asked == Some(abroad())).await;
        assert!(status.link.is_some() && !status.selecting);
    });
}

#[test]
fn a_fixed_radio_routes_by_its_gateways_and_leaves_the_interface_as_it_was() {
    isolated(async || {
        let network = Network::ethernet("wwan0");
        network.inside(|| {
            ip("address add 192.0.2.1/24 dev far") + &ip("address add fe80::1/64 dev far nodad")
        });
        ip("address add 192.0.2.2/24 dev wwan0");
        ip("address add 2001:db8::2/64 dev wwan0 nodad");
        let before = kernel_state();
        let mut settings = fixed(addresses(["192.0.2.1", "192.0.2.3", "fe80::1"]));
        settings.radio.mtu = Some(1300);
        let mut radio = Radio::start(settings, timing());
        assert_eq!(radio.link().await.mtu, 1300);
        round_trip("wwan0", PCSCF_V4, "four").await;
        round_trip("wwan0", PCSCF_V6, "six").await;
        assert!(ip("route get 198.51.100.1 oif wwan0").contains("via 192.0.2.1"));
        assert!(ip("route get 2001:db8:9::1 oif wwan0").contains("via fe80::1"));
        assert!(!ip("route get 192.0.2.9 oif wwan0").contains("via"));
        radio.stop().await;
        assert_eq!(kernel_state(), before);
    });
}
