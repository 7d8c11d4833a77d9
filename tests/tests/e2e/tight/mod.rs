//! Tight coupling: what the gateway forwards for a cab radio, and what it never does
//! (FIS 2.2, 3.4.3.1.1).

mod probes;

use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use anyhow::Result;
use frmcs_tests::plan::{ABROAD, API_PORT, CAB_RADIO, Domain, HOME, Radio, TRAIN_LAN};
use frmcs_tests::{Counters, FAMILIES, Family, GATEWAY, Lab, Player, ping, udp_to, wait};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use obapp_api::Event;
use serde_json::json;

use self::probes::{
    Flow, GLANCE, assert_ended, assert_shut, await_open, every_service, is_readable,
};

#[test]
fn a_cab_radio_is_forwarded_while_bound_and_only_then_on_its_radio_with_its_dscp() -> Result<()> {
    let patch = "categories.voice = { radios = ['radio1'], dscp = 44 }";
    let lab = Lab::with(&[]).gateway_config(patch).up()?;
    let marked: Vec<_> = every_service()
        .map(|(service, family)| {
            let ip = if family == Family::V6 { "ip6" } else { "ip" };
            let expression = format!("{ip} dscp 44 {}", service.expression());
            (format!("{service:?}{family:?}"), expression)
        })
        .collect();
    let arrivals = Counters::install(&lab, HOME.name, &marked)?;
    assert_shut(&lab, CAB_RADIO, HOME)?;

    let cab = Player::ready(&lab, CAB_RADIO)?;
    assert_eq!(notices(&cab), [notice(true, false, HOME)]);
    await_open(&lab, HOME)?;
    let flows = Flow::all_kinds(&lab, HOME)?;
    assert_from(&flows, Radio(1), HOME);
    if is_real_root()? {
        for (name, _) in &marked {
            assert!(arrivals.packets(name)? > 0, "{name} has not the DSCP");
        }
    }
    assert_shut(&lab, CAB_RADIO, ABROAD)?;
    let _etcs = Player::ready(&lab, "etcs")?;
    assert_shut(&lab, "etcs", HOME)?;

    cab.call(cab.binding.deregister())?;
    assert_ended(&flows);
    assert_shut(&lab, CAB_RADIO, HOME)?;

    // The other radio works, but is not allowed.
    let cab = Player::ready(&lab, CAB_RADIO)?;
    lab.set("radio1", "coverage", json!([]))?;
    cab.await_availability(false)?;
    assert_shut(&lab, CAB_RADIO, HOME)?;
    lab.set("radio1", "coverage", json!(null))?;
    cab.await_availability(true)?;
    await_open(&lab, HOME)
}

#[test]
fn at_a_border_a_cab_radio_is_told_the_target_and_reaches_both_domains_for_a_time() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("timers.session-hold = '10s'")
        .up()?;
    let cab = Player::ready(&lab, CAB_RADIO)?;

    // On another radio it has another address, and must hear of that.
    lab.set("radio0", "coverage", json!([]))?;
    cab.await_availability(false)?;
    cab.await_availability(true)?;
    lab.set("radio0", "coverage", json!(null))?;
    lab.await_ready(GATEWAY)?;
    let mut calls = Flow::all_kinds(&lab, HOME)?;
    assert_from(&calls, Radio(1), HOME);

    for to in [ABROAD, HOME] {
        let told = notices(&cab).len();
        lab.gateway_command(GATEWAY, "transition", &[to.name])?;
        cab.await_transition()?;
        assert_eq!(notices(&cab)[told..], [notice(true, true, to)]);
        lab.await_status(GATEWAY, "cross", |status| {
            status["servingDomain"] == to.name
        })?;
        calls.iter().try_for_each(Flow::exchange)?;
        let new = Flow::all_kinds(&lab, to)?;
        await_open(&lab, to)?;

        lab.await_status(GATEWAY, "leave the old domain", |status| {
            let mut radios = status["radios"].as_array().into_iter().flatten();
            radios.all(|radio| radio["domain"] == to.name && radio["up"] == true)
        })?;
        new.iter().try_for_each(Flow::exchange)?;
        // Home stays open by roaming, for its IdMS.
        await_open(&lab, HOME)?;
        assert_eq!(notices(&cab).len(), told + 1);
        calls = new;
    }
    assert_shut(&lab, CAB_RADIO, ABROAD)
}

/// A fixed radio keeps its addresses and its link, so only the gateway's rules can stop a packet.
#[test]
fn nothing_is_forwarded_after_sigterm_or_sigkill_and_nothing_gets_in_from_a_radio() -> Result<()> {
    let lab = Lab::with(&["--radios", "fixed"]).up()?;
    let targets = Targets::listen(&lab)?;

    let cab = Player::ready(&lab, CAB_RADIO)?;
    let flows = Flow::all_kinds(&lab, HOME)?;
    targets.assert_unreachable(&lab)?;
    lab.stop(GATEWAY)?;
    cab.await_availability(false)?;
    assert_ended(&flows);
    assert_shut(&lab, CAB_RADIO, HOME)?;
    targets.assert_unreachable(&lab)?;

    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY)?;
    assert_shut(&lab, CAB_RADIO, HOME)?;
    let _cab = Player::ready(&lab, CAB_RADIO)?;
    let flows = Flow::all_kinds(&lab, HOME)?;
    let pid = lab.directory().pid(GATEWAY)?;
    kill(Pid::from_raw(pid.try_into()?), Signal::SIGKILL)?;
    wait::until_true("the gateway to die", || {
        Ok(lab.directory().pid(GATEWAY).is_err())
    })?;
    assert_ended(&flows);
    assert_shut(&lab, CAB_RADIO, HOME)?;
    targets.assert_unreachable(&lab)?;

    // The same datagrams do arrive without the gateway's table.
    lab.run(GATEWAY, &["nft", "delete table inet frmcs"])?;
    for (socket, address) in &targets.datagrams {
        wait::until_true(&format!("a datagram for {address}"), || {
            udp_to(&lab.host("radio0")?, *address)?.send(b"?")?;
            Ok(is_readable(socket, GLANCE))
        })?;
    }
    Ok(())
}

/// Sockets on the gateway's host and on the train, as some other service would open them.
struct Targets {
    datagrams: Vec<(UdpSocket, SocketAddr)>,
    listener: TcpListener,
}

impl Targets {
    fn listen(lab: &Lab) -> Result<Self> {
        for prefix in TRAIN_LAN.prefixes() {
            lab.run("radio0", &["ip", "route", "add", &prefix, "dev", "train"])?;
        }
        let mut datagrams = Vec::new();
        for family in FAMILIES {
            let [radio, lan] = gateway_addresses(family);
            let cab = TRAIN_LAN.host(40).of(family);
            // The second port is in the range of the tunnels.
            for (host, ip, port) in [
                (GATEWAY, radio, 7000),
                (GATEWAY, radio, 65_000),
                (GATEWAY, lan, 7000),
                (CAB_RADIO, cab, 5060),
            ] {
                let socket = lab.host(host)?.enter(|| Ok(UdpSocket::bind((ip, port))?))?;
                datagrams.push((socket, SocketAddr::new(ip, port)));
            }
        }
        let bind = || Ok(TcpListener::bind((Ipv6Addr::UNSPECIFIED, 7000))?);
        Ok(Self {
            datagrams,
            listener: lab.host(GATEWAY)?.enter(bind)?,
        })
    }

    fn assert_unreachable(&self, lab: &Lab) -> Result<()> {
        let radio = lab.host("radio0")?;
        for (_, address) in &self.datagrams {
            udp_to(&radio, *address)?.send(b"?")?;
        }
        for [outer, inner] in FAMILIES.map(gateway_addresses) {
            assert!(!ping(&radio, outer, GLANCE)?, "{outer} answers ping");
            let port = self.listener.local_addr()?.port();
            for address in [(outer, port), (inner, API_PORT)].map(SocketAddr::from) {
                let connect = || Ok(TcpStream::connect_timeout(&address, GLANCE / 4));
                assert!(radio.enter(connect)?.is_err(), "{address} accepts");
            }
        }
        for (socket, address) in &self.datagrams {
            assert!(
                !is_readable(socket, Default::default()),
                "{address} is open"
            );
        }
        Ok(())
    }
}

/// On `radio0`, and on the LAN.
fn gateway_addresses(family: Family) -> [IpAddr; 2] {
    [Radio(0).pool(HOME).host(2), TRAIN_LAN.router()].map(|addresses| addresses.of(family))
}

#[track_caller]
fn assert_from(flows: &[Flow], radio: Radio, domain: Domain) {
    let own = radio.pool(domain).host(2).both();
    for flow in flows {
        assert!(own.contains(&flow.source), "{}", flow.source);
    }
}

fn notice(available: bool, transition: bool, domain: Domain) -> serde_json::Value {
    json!({ "ftdAVL": available, "nwTransition": transition, "frmcsDomain": domain.plmn })
}

/// The payload of each `ftdAvlNotif` so far.
fn notices(cab: &Player) -> Vec<serde_json::Value> {
    let payload = |event| match event {
        Event::TransportAvailability(news) => Some(json!(news)),
        _ => None,
    };
    cab.events().into_iter().filter_map(payload).collect()
}

/// In a user namespace, some kernels refuse the rules that set a DSCP.
fn is_real_root() -> Result<bool> {
    let map = std::fs::read_to_string("/proc/self/uid_map")?;
    Ok(nix::unistd::geteuid().is_root() && map.split_whitespace().eq(["0", "0", "4294967295"]))
}
