//! Real packets through a running radio.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use super::bench::{ABROAD, AT_HOME, Bench, Flow, SHARED};
use crate::wait::until_true;

fn count(bench: &Bench, counter: &str) -> u64 {
    bench.state()["air"]
        .pointer(counter)
        .unwrap()
        .as_u64()
        .unwrap()
}

fn wait_for_count(bench: &Bench, counter: &str, wanted: u64) {
    until_true(counter, || Ok(count(bench, counter) == wanted)).unwrap();
}

fn assert_blocked(bench: &Bench, flows: &[Flow; 2]) {
    let before = count(bench, "/blocked/packets");
    flows
        .iter()
        .for_each(|flow| flow.send_both_ways(b"blocked"));
    wait_for_count(bench, "/blocked/packets", before + 4);
}

fn assert_carried(flows: &[Flow; 2], seen_as: [&str; 2]) {
    assert_eq!(flows.each_ref().map(|flow| flow.echo(b"carried")), seen_as);
}

#[test]
fn only_the_addresses_of_the_chosen_network_get_through() {
    let (bench, mut port) = Bench::connected();
    let [home, abroad] = [AT_HOME, ABROAD].map(|pair| pair.map(|address| bench.flow(address)));
    assert_carried(&home, AT_HOME);
    assert_blocked(&bench, &abroad);
    assert_eq!(count(&bench, "/uplink/bytes"), 48 + 7 + 28 + 7);
    assert_eq!(
        count(&bench, "/uplink/relay/relayed"),
        0,
        "a clean link is the kernel's"
    );

    port.ok(r#"AT+COPS=1,2,"00102""#);
    assert_blocked(&bench, &home);
    assert_blocked(&bench, &abroad);
    port.ok("AT+CGACT=1,1");
    assert_carried(&abroad, ABROAD);

    assert_eq!(
        bench.admin("set", json!({"silent": true}))["plmn"],
        "001-02"
    );
    assert_blocked(&bench, &abroad);
    bench.admin("set", json!({"silent": false}));
    assert_carried(&abroad, ABROAD);
    bench.admin("drop-bearer", json!({}));
    assert_blocked(&bench, &abroad);
}

#[test]
fn a_given_address_is_translated_to_the_pools_own() {
    let (bench, mut port) = Bench::connected();
    bench.admin("set", json!({"addresses": SHARED}));
    assert!(
        port.ok("AT+CGACT=1,1;+CGCONTRDP")
            .contains("\"fd00:77::2/64\"")
    );
    let flows = SHARED.map(|address| bench.flow(address));
    assert_carried(&flows, AT_HOME);
    bench.admin("link", json!({"delay-ms": 1}));
    assert_carried(&flows, AT_HOME);
}

#[test]
fn packets_above_the_mtu_vanish() {
    let (bench, _port) = Bench::connected();
    bench.admin("set", json!({"mtu": 1400}));
    for (address, headers) in AT_HOME.into_iter().zip([48, 28]) {
        let flow = bench.flow(address);
        flow.send_both_ways(&vec![0; 1401 - headers]);
        flow.echo(&vec![1; 1400 - headers]);
    }
    wait_for_count(&bench, "/uplink/relay/oversized", 2);
    wait_for_count(&bench, "/downlink/relay/oversized", 2);
}

#[test]
fn switching_delay_on_and_shortening_it_loses_nothing_and_keeps_the_order() {
    let (bench, _port) = Bench::connected();
    let flow = bench.flow(AT_HOME[0]);
    thread::scope(|scope| {
        let switching = scope.spawn(|| {
            for delay in [40, 5] {
                bench.admin("link", json!({"delay-ms": delay}));
                let relayed = || count(&bench, "/uplink/relay/relayed");
                let before = relayed();
                until_true("traffic", || Ok(relayed() > before + 200)).unwrap();
            }
        });
        // A window of packets is always on the way, and never more than the socket can hold.
        let mut sent = 0_u32;
        let mut received = 0;
        while received < sent || !switching.is_finished() {
            while sent < received + 50 && !switching.is_finished() {
                flow.train.send(&sent.to_be_bytes()).unwrap();
                sent += 1;
            }
            if received < sent {
                let mut number = [0; 4];
                flow.network.recv(&mut number).unwrap();
                assert_eq!(u32::from_be_bytes(number), received);
                received += 1;
            }
        }
    });

    bench.admin("link", json!({"delay-ms": 100}));
    let start = Instant::now();
    flow.echo(b"delayed");
    assert!(start.elapsed() >= Duration::from_millis(200));
    bench.admin("link", json!({}));
    let relayed = count(&bench, "/uplink/relay/relayed");
    flow.echo(b"direct");
    assert_eq!(count(&bench, "/uplink/relay/relayed"), relayed);
}

#[test]
fn loss_takes_about_its_share_in_each_direction() {
    let (bench, _port) = Bench::connected();
    bench.admin("link", json!({"loss-percent": 25}));
    let flow = bench.flow(AT_HOME[1]);
    (0..2000).for_each(|_| flow.send_both_ways(b"x"));
    for direction in ["uplink", "downlink"] {
        let of = |fate: &str| count(&bench, &format!("/{direction}/relay/{fate}"));
        until_true("the relay", || Ok(of("lost") + of("relayed") == 2000)).unwrap();
        // Over seven standard deviations either way.
        assert!((350..650).contains(&of("lost")));
    }
}

#[test]
fn a_rate_queues_a_burst_in_each_direction() {
    let (bench, _port) = Bench::connected();
    bench.admin("link", json!({"rate": 800_000}));
    let flow = bench.flow(AT_HOME[1]);
    let start = Instant::now();
    (0..43).for_each(|_| flow.send_both_ways(&[0; 972]));
    thread::scope(|scope| {
        for socket in [&flow.train, &flow.network] {
            scope.spawn(move || {
                (0..43).for_each(|_| assert_eq!(socket.recv(&mut [0; 1000]).unwrap(), 972));
                // 100 packets a second, after the three that the bucket holds.
                assert!(start.elapsed() >= Duration::from_millis(390));
            });
        }
    });
    bench.admin("link", json!({}));
    assert!(!bench.module.shell("tc qdisc").contains("tbf"));
    let error = bench.try_admin(json!({"command": "link", "loss-percent": 101}));
    assert!(error.unwrap_err().to_string().contains("0% to 100%"));
}

#[test]
fn a_fixed_radio_is_always_attached_and_shows_a_loss_by_its_carrier() {
    let bench = Bench::new(false, json!({}));
    let flows = AT_HOME.map(|address| bench.flow(address));
    assert_carried(&flows, AT_HOME);
    bench.admin("set", json!({"silent": true}));
    assert_blocked(&bench, &flows);
    bench.admin("set", json!({"silent": false}));

    for (is_down, state) in [(true, "NO-CARRIER"), (false, "state UP")] {
        bench.admin("link", json!({"down": is_down}));
        until_true(state, || {
            Ok(bench.train.shell("ip link show wwan").contains(state))
        })
        .unwrap();
    }
    assert_carried(&flows, AT_HOME);
}
