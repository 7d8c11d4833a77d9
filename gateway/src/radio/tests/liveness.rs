//! The check of a link that looks right.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mcx_client::Transport;
use tokio::time::timeout;

use super::module::Module;
use super::rig::*;
use super::routing::fixed;
use crate::config;
use crate::radio::liveness::Pace;
use crate::radio::probe::probe;
use crate::radio::shared::Timing;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The times of the probes after a last sign of life, and the time of the verdict.
fn unanswered(urgent: bool) -> (Vec<Duration>, Duration) {
    let mut pace = Pace::new(ms(1500), Timing::default());
    let start = Instant::now();
    pace.life(start);
    let (mut now, mut probes) = (start, Vec::new());
    loop {
        if pace.take_probe(now, urgent) {
            probes.push(now - start);
        }
        if pace.is_silent(now, urgent) {
            return (probes, now - start);
        }
        now = pace.next_look(now, urgent);
    }
}

#[test]
fn probes_speed_up_after_a_miss_and_end_in_silence() {
    assert_eq!(
        unanswered(true),
        ([500, 750, 1000, 1250, 1500].map(ms).into(), ms(1500))
    );
    let seconds = Duration::from_secs;
    assert_eq!(
        unanswered(false),
        ((30..=35).map(seconds).collect(), seconds(35))
    );
}

#[test]
fn a_link_that_answers_is_left_alone_until_its_next_probe() {
    let mut pace = Pace::new(ms(1500), Timing::default());
    let start = Instant::now();
    pace.life(start);
    assert_eq!(pace.next_look(start, true), start + ms(500));
    assert_eq!(pace.next_look(start, false), start + ms(30_000));
}

#[test]
fn no_probe_is_due_while_there_is_life_and_a_stall_is_not_silence() {
    let mut pace = Pace::new(ms(1500), Timing::default());
    let mut now = Instant::now();
    for _ in 0..100 {
        pace.life(now);
        now += ms(400);
        assert!(!pace.take_probe(now, true));
    }
    for _ in 0..2 {
        now += ms(10_000);
        assert!(pace.take_probe(now, true) && !pace.is_silent(now, true));
    }
}

#[test]
fn a_link_that_receives_nothing_is_recovered_by_steps() {
    isolated(async || {
        let (network, module) = (Network::cellular("wwan0"), Module::new());
        let cycled = module.directory.path().join("cycled");
        let power_cycle = vec!["touch".into(), cycled.to_str().unwrap().into()];
        let settings = module.settings(
            0,
            config::Modem {
                power_cycle,
                ..modem()
            },
        );
        let mut radio = Radio::start(
            settings,
            Timing {
                patience: ms(300),
                ..timing()
            },
        );
        network.answers.store(false, Relaxed);
        radio.watch_closely(Transport::Udp, &[]);
        let status = radio.until(|status| status.silent).await;
        assert!(status.link.is_some() && status.problem.unwrap().contains("nothing is received"));

        eventually("the power is cycled", || cycled.exists()).await;
        let mut steps = module.script().commands.clone();
        steps.retain(|command| command.starts_with("AT+CFUN=") || command == "AT+CGACT=0,1");
        assert_eq!(
            steps[..4],
            ["AT+CGACT=0,1", "AT+CFUN=4", "AT+CFUN=1", "AT+CFUN=1,1"]
        );

        network.answers.store(true, Relaxed);
        radio
            .until(|status| status.link.is_some() && !status.silent)
            .await;
        round_trip("wwan0", PCSCF_V6, "moving").await;
    });
}

#[test]
fn tunnel_traffic_outweighs_a_dead_sip_core() {
    isolated(async || {
        let (network, module) = (Network::cellular("wwan0"), Module::new());
        network.answers.store(false, Relaxed);
        let settings = module.settings(0, modem());
        let heard = settings.heard.clone();
        let mut radio = Radio::start(
            settings,
            Timing {
                patience: ms(100),
                poll: ms(50),
                ..timing()
            },
        );
        radio.link().await;
        radio.watch_closely(Transport::Udp, &[]);
        // Long enough for silence and two steps of recovery, were the traffic not counted.
        let looks = module.count("AT+CESQ") + 30;
        eventually("thirty polls", || {
            heard.note(Instant::now());
            module.count("AT+CESQ") >= looks
        })
        .await;
        assert!(radio.stop().await.iter().all(|status| !status.silent));
        assert_eq!(module.count("AT+CGACT=0"), 0);
    });
}

#[test]
fn a_configured_pcscf_is_probed_and_one_dead_address_is_not_silence() {
    isolated(async || {
        let network = Network::ethernet("wwan0");
        ip("address add 192.0.2.2/24 dev wwan0");
        network.answers.store(false, Relaxed);
        let mut radio = Radio::start(fixed(Vec::new()), timing());
        radio.watch_closely(Transport::Udp, &["192.0.2.99:5060", "10.10.0.2:5060"]);
        radio.until(|status| status.silent).await;
        network.answers.store(true, Relaxed);
        assert!(radio.until(|status| !status.silent).await.link.is_some());
    });
}

#[test]
fn a_silent_dns_is_silence_when_the_pcscf_has_only_a_name() {
    isolated(async || {
        let _network = Network::cellular("wwan0");
        ip("link set wwan0 up");
        ip("address add 192.0.2.2/24 dev wwan0");
        let mut radio = Radio::start(fixed(Vec::new()), timing());
        radio.watch_closely(Transport::Udp, &["sip.home.example:5060"]);
        radio.until(|status| status.silent).await;
    });
}

#[test]
fn a_refusal_is_life_but_a_router_without_a_way_is_not() {
    isolated(async || {
        let (network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        let link = radio.link().await;
        let _listener = network.inside(|| {
            for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
                std::fs::write(format!("/proc/sys/net/{key}"), "1").unwrap();
            }
            ip("route add unreachable 10.11.0.1");
            ip("route add throw fd00:11::1");
            std::net::TcpListener::bind("[::]:5060").unwrap()
        });
        round_trip("wwan0", PCSCF_V6, "ready").await;
        for (target, transport, point_to_point, life) in [
            ("[fd00:10::2]:5060", Transport::Udp, false, true),
            ("[fd00:10::2]:5060", Transport::Tcp, false, true),
            ("[fd00:10::2]:9", Transport::Udp, false, true),
            ("10.10.0.2:9", Transport::Udp, false, true),
            ("10.10.0.2:9", Transport::Tls, false, true),
            ("10.11.0.1:5060", Transport::Udp, true, true),
            ("10.11.0.1:5060", Transport::Udp, false, false),
            ("[fd00:11::1]:5060", Transport::Udp, true, false),
        ] {
            let outcome = timeout(
                DEADLINE,
                probe(&link, target.parse().unwrap(), transport, point_to_point),
            );
            assert_eq!(outcome.await, Ok(life), "{target} by {transport:?}");
        }
    });
}

/// docs/radios.md gives these sizes.
#[test]
fn the_probe_is_a_complete_sip_request_of_the_documented_size() {
    isolated(async || {
        let (network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        let link = radio.link().await;
        round_trip("wwan0", PCSCF_V6, "ready").await;
        for (target, headers, size) in [("[fd00:10::2]:5060", 48, 327), ("10.10.0.2:5060", 28, 297)]
        {
            let before = network.count();
            assert!(probe(&link, target.parse().unwrap(), Transport::Udp, true).await);
            let (from, request) = network.received.lock().unwrap()[before..]
                .last()
                .cloned()
                .unwrap();
            assert!(request.starts_with(&format!("OPTIONS sip:{target} SIP/2.0\r\n")));
            assert!(request.contains(&format!(":{};rport;branch=z9hG4bK", from.port())));
            for header in ["Via", "Max-Forwards", "From", "To", "Call-ID", "CSeq"] {
                assert!(request.contains(&format!("\r\n{header}: ")), "{header}");
            }
            assert!(request.ends_with("\r\nContent-Length: 0\r\n\r\n"));
            assert_eq!(headers + request.len(), size);
        }
    });
}
