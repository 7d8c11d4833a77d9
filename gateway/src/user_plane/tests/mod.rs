//! Gateways with real TUN devices and sockets. The kernel checks every checksum.

mod rig;

use std::time::Instant;

use self::rig::{GROUND_RADIO, Half, LEG, Line, RBC, SESSION, TRAIN, V4, V6, peer, tunnelled};
use super::packet::samples;
use super::{DropReason, Event, Flow, LegId, LegSocket, SessionKey, inbox};
use crate::host::testbed::{
    APP, GATEWAY, NEIGHBOUR, Namespace, Site, at, ip, next_traffic_class, pass, receive, wait_until,
};

#[test]
fn tcp_passes_intact_in_every_mix_of_families() {
    let line = Line::new();
    for (outer, overhead) in [(V6, 52), (V4, 32)] {
        line.connect(LegId(outer as u64), outer, [1500, 1500]);
        for (inner, headers) in [(V6, 60), (V4, 40)] {
            // Less the timestamps option.
            assert_eq!(
                line.echo_tcp(inner, 4 << 20),
                1500 - overhead - headers - 12
            );
        }
    }
    let counters = line.train.gateway.plane.counters();
    assert!(counters.sessions[&SESSION].sent_bytes > 16 << 20);
    assert_eq!(counters.sessions[&SESSION], counters.total);
    // Both devices saw far fewer frames, each way, than there were packets.
    let frames = line
        .train
        .site
        .gateway
        .sh("awk '/frmcs0|wwan0/ { print $3; print $11 }' /proc/net/dev");
    let frames: Vec<u64> = frames.lines().map(|count| count.parse().unwrap()).collect();
    let packets = counters
        .total
        .sent_packets
        .min(counters.total.received_packets);
    assert_eq!(
        frames.iter().filter(|&&count| count < packets / 2).count(),
        4,
        "{frames:?} of {packets}"
    );
}

#[test]
fn tcp_passes_links_without_offloads_and_with_a_smaller_mtu_than_was_said() {
    let line = Line::new();
    for end in [&line.train, &line.ground] {
        end.site
            .gateway
            .sh("ip link set wwan0 mtu 1300 gso_max_segs 1; ip link set lan0 gso_max_segs 1");
    }
    for family in [V6, V4] {
        line.connect(LegId(family as u64), family, [1500, 1500]);
        line.echo_tcp(family, 1 << 20);
    }
}

#[test]
fn a_far_end_with_a_larger_mtu_is_heard_and_both_clamp_to_the_smaller() {
    let line = Line::new();
    line.connect(LEG, V6, [1500, 1400]);
    assert_eq!(line.echo_tcp(V6, 100_000), 1400 - 52 - 60 - 12);
    let (app, rbc) = line.sockets(V6);
    pass(&app, at(RBC[V6], 7914), &rbc, &[7; 1400]);
}

#[test]
fn an_oversized_datagram_is_answered_and_then_passes_in_fragments() {
    let line = Line::new();
    for end in [&line.train, &line.ground] {
        end.site.gateway.sh("ip link set wwan0 mtu 1280");
    }
    line.connect(LEG, V6, [1280, 1280]);
    for (family, mtu) in [(V6, "mtu 1280"), (V4, "mtu 1228")] {
        let (app, rbc) = line.sockets(family);
        let to = at(RBC[family], 7914);
        if family == V6 {
            pass(&app, to, &rbc, &[1; 1280 - 48]);
        }
        app.send_to(&[2; 1400], to).unwrap();
        let route = format!("ip route get {} from {}", RBC[family], APP[family]);
        wait_until(mtu, || line.train.site.lan.sh(&route).contains(mtu));
        pass(&app, to, &rbc, &[3; 5000]);
    }
    line.train.expect_drops(&[(DropReason::TooBig, 2)]);
}

#[test]
fn icmp_errors_of_the_far_host_and_the_far_gateway_come_back() {
    let line = Line::new();
    line.connect(LEG, V6, [1500, 1500]);
    line.ground.site.gateway.sh("ip link set lan0 mtu 1300");
    for family in [V6, V4] {
        let app = line.train.site.lan.udp(APP[family], 0);
        app.connect(at(RBC[family], 9)).unwrap();
        for (size, error) in [(10, nix::libc::ECONNREFUSED), (1350, nix::libc::EMSGSIZE)] {
            app.send(&vec![0; size]).unwrap();
            assert_eq!(app.recv(&mut [0]).unwrap_err().raw_os_error(), Some(error));
        }
    }
}

#[test]
fn a_host_reaches_a_network() {
    let line = Line::new();
    let servers = ["fd00:99::53", "10.99.0.53"];
    let prefixes = vec![
        "fd00:99::/64".parse().unwrap(),
        "10.99.0.0/24".parse().unwrap(),
    ];
    line.ground.site.lan.add_addresses("eth0", servers);
    line.ground
        .site
        .gateway
        .sh("ip route add fd00:99::/64 dev lan0; ip route add 10.99.0.0/24 dev lan0");
    let flows = APP.map(|app| Flow::ToNetwork {
        local: ip(app),
        prefixes: Vec::clone(&prefixes),
    });
    line.train.gateway.plane.set_session(SESSION, flows.into());
    let flows = TRAIN.map(|train| Flow::FromNetwork {
        remote: ip(train),
        prefixes: prefixes.clone(),
    });
    line.ground.gateway.plane.set_session(SESSION, flows.into());
    line.connect(LEG, V4, [1500, 1500]);
    for family in [V6, V4] {
        let app = line.train.site.lan.udp(APP[family], 0);
        let server = line.ground.site.lan.udp(servers[family], 53);
        let client = pass(&app, at(servers[family], 53), &server, b"query");
        assert_eq!(client.ip(), ip(TRAIN[family]));
        assert_eq!(
            pass(&server, client, &app, b"answer"),
            at(servers[family], 53)
        );
    }
}

#[test]
fn packets_wait_for_a_leg_and_keep_their_order() {
    let mut line = Line::new();
    let (app, rbc) = line.sockets(V6);
    line.connect(LEG, V6, [1500, 1500]);
    line.train.gateway.plane.send_on(SESSION, None);
    for number in 0..20 {
        app.send_to(&[number], at(RBC[V6], 7914)).unwrap();
    }
    line.train.expect_drops(&[(DropReason::NoLeg, 4)]);
    line.train.gateway.plane.send_on(SESSION, Some(LEG));
    assert_eq!(
        line.train.gateway.events.try_recv(),
        Ok(Event::Wanted(SESSION))
    );
    for number in 0..16 {
        assert_eq!(receive(&rbc).0, [number]);
    }

    line.train.gateway.plane.close_leg(LEG);
    app.send_to(b"too late", at(RBC[V6], 7914)).unwrap();
    line.train.expect_drops(&[(DropReason::NoLeg, 5)]);
}

#[test]
fn a_full_socket_holds_up_no_other_session() {
    let line = Line::new();
    line.connect(LEG, V6, [1500, 1500]);
    let train = &line.train;
    let slow = Namespace::new();
    train.site.gateway.wire(
        "wwan1",
        ["fd00:e::1", "10.254.0.1"],
        &slow,
        "eth0",
        ["fd00:e::2", "10.254.0.2"],
    );
    train
        .site
        .gateway
        .sh("tc qdisc add dev wwan1 root tbf rate 8kbit burst 2k limit 100m");
    let (session, leg, plane) = (SessionKey(2), LegId(2), &train.gateway.plane);
    let socket = LegSocket {
        application: "etcs".into(),
        radio: 1,
        interface: "wwan1".into(),
        local: ip("10.254.0.1"),
        link_mtu: 1500,
        dscp: 0,
        priority: 0,
    };
    train
        .site
        .gateway
        .enter(|| plane.open_leg(leg, &socket).unwrap());
    plane.set_session(
        session,
        vec![Flow::Host {
            local: ip(NEIGHBOUR[V4]),
            remote: ip(RBC[V4]),
            far: None,
        }],
    );
    plane.connect_leg(leg, session, peer(at("10.254.0.2", 9)));
    plane.send_on(session, Some(leg));

    let upload = train.site.lan.udp(NEIGHBOUR[V4], 0);
    wait_until("a full socket", || {
        (0..50).for_each(|_| _ = upload.send_to(&[0; 1400], at(RBC[V4], 9)).unwrap());
        plane.counters().drops.contains_key(&DropReason::SocketFull)
    });
    line.echo_tcp(V6, 100_000);
}

#[test]
fn the_wire_carries_plain_gre_with_the_legs_dscp() {
    for (outer, inner) in [(V6, V4), (V4, V6)] {
        let half = Half::new(outer);
        half.connect();
        let app = half.train.site.lan.udp(APP[inner], 4000);
        let send = || _ = app.send_to(b"data", at(RBC[inner], 7914)).unwrap();
        assert_eq!(next_traffic_class(&half.far, send), 40 << 2);
        send();
        let (datagram, sender) = receive(&half.far);
        assert_eq!(sender, half.leg);
        assert_eq!(datagram[..4], [[0, 0, 0x86, 0xdd], [0, 0, 8, 0]][inner]);
        assert!(datagram.ends_with(&samples::udp_body(
            samples::ends(APP[inner], APP[inner]),
            b"data"
        )));
    }
}

#[test]
fn strangers_and_rubbish_are_counted_and_disturb_nothing() {
    use DropReason::{BadGre, Malformed, NoSession, Stranger};
    let half = Half::new(V6);
    half.connect();
    let app = half.train.site.lan.udp(APP[V6], 7914);
    half.network
        .udp(GROUND_RADIO[V6], 0)
        .send_to(&tunnelled(APP[V6], b"stranger"), half.leg)
        .unwrap();
    half.train.expect_drops(&[(Stranger, 1)]);
    let heard = half.train.gateway.plane.heard(0);
    assert_eq!(heard.last(), None, "a stranger is no sign of life");
    let before = Instant::now();
    for rubbish in [&[][..], &[0, 0, 8, 0, 0x45]] {
        half.far.send_to(rubbish, half.leg).unwrap();
    }
    half.train
        .site
        .lan
        .udp(NEIGHBOUR[V6], 0)
        .send_to(b"no session", at(RBC[V6], 7914))
        .unwrap();
    for aimed_at in [GATEWAY[V6], NEIGHBOUR[V6]] {
        half.far
            .send_to(&tunnelled(aimed_at, b"peer"), half.leg)
            .unwrap();
        assert_eq!(receive(&app), (b"peer".into(), at(RBC[V6], 4000)));
    }
    half.train
        .expect_drops(&[(NoSession, 1), (Stranger, 1), (BadGre, 1), (Malformed, 1)]);
    assert!(heard.last() >= Some(before));
}

#[test]
fn the_firewall_keeps_a_tunnel_from_the_gateway_even_if_a_flow_leads_there() {
    let half = Half::new(V6);
    let flow = |local| Flow::Host {
        local: ip(local),
        remote: ip(RBC[V6]),
        far: None,
    };
    half.connect();
    let plane = &half.train.gateway.plane;
    let own = half.train.site.gateway.udp(GATEWAY[V6], 7914);
    plane.set_session(SESSION, vec![flow(GATEWAY[V6])]);
    half.far
        .send_to(&tunnelled(GATEWAY[V6], b"inside"), half.leg)
        .unwrap();
    wait_until("the packet", || {
        plane.counters().total.received_packets == 1
    });
    pass(
        &half.train.site.lan.udp(APP[V6], 0),
        at(GATEWAY[V6], 7914),
        &own,
        b"behind",
    );
}

#[test]
fn early_datagrams_wait_and_closing_delivers_them() {
    let half = Half::new(V4);
    let app = half.app();
    half.fill(
        half.leg,
        (0..100).map(|number| tunnelled(APP[V6], &[number])),
    );
    half.connect();
    half.train.gateway.plane.remove_session(SESSION);
    for number in 0..100 {
        assert_eq!(receive(&app).0, [number]);
    }
    app.send_to(b"closed", at(RBC[V6], 4000)).unwrap();
    half.train.expect_drops(&[(DropReason::NoSession, 1)]);
}

#[test]
fn icmp_errors_and_a_link_that_is_down_end_no_leg() {
    let half = Half::new(V4);
    let (plane, app) = (
        &half.train.gateway.plane,
        half.train.site.lan.udp(APP[V6], 0),
    );
    let send = |payload: &[u8]| _ = app.send_to(payload, at(RBC[V6], 7914)).unwrap();
    half.connect();
    plane.connect_leg(LEG, SESSION, peer(at(GROUND_RADIO[V4], 9)));
    send(b"refused");
    let errors = "awk '/^Icmp: [0-9]/ { print $2 }' /proc/net/snmp";
    wait_until("the error", || half.train.site.gateway.sh(errors) == "1\n");
    half.connect();
    half.train.site.gateway.sh("ip link set wwan0 down");
    send(b"lost");
    half.train.expect_drops(&[(DropReason::SendFailed, 1)]);
    half.train.site.gateway.sh("ip link set wwan0 up");
    half.far.set_nonblocking(true).unwrap();
    wait_until("a datagram", || {
        send(b"again");
        half.far.recv(&mut [0]).is_ok()
    });
}

#[test]
fn the_ping_fails_once_the_device_is_gone() {
    let site = Site::new();
    let gateway = site.start();
    for _ in 0..3 {
        wait_until("an answer", || gateway.plane.ping());
    }
    site.gateway.sh("ip link delete frmcs0");
    wait_until("the thread to end", || {
        gateway.plane.thread.as_ref().unwrap().is_finished()
    });
    gateway.plane.ping();
    assert!(!gateway.plane.ping());
}

#[test]
fn a_flood_on_one_leg_starves_no_other() {
    let half = Half::new(V4);
    let (app, quiet) = (half.app(), LegId(2));
    half.fill(half.leg, (0..100).map(|_| tunnelled(APP[V6], b"flood")));
    half.fill(
        half.train.open(quiet, V4, 1500),
        [tunnelled(APP[V6], b"quiet")].into_iter(),
    );
    {
        let mut engine = half.train.gateway.plane.shared.engine();
        for leg in [LEG, quiet] {
            engine.connect_leg(leg, SESSION, peer(half.far.local_addr().unwrap()));
        }
    }
    // The thread may have woken for the flood alone, and so give it two turns.
    let place = (0..=100).position(|_| receive(&app).0 == b"quiet").unwrap();
    assert!(place <= 2 * inbox::MESSAGES, "{place}");
}

#[test]
fn what_a_socket_has_no_room_for_is_counted() {
    let half = Half::new(V4);
    let (plane, datagram) = (&half.train.gateway.plane, tunnelled(APP[V6], &[0; 1300]));
    half.fill(half.leg, std::iter::repeat_n(datagram.clone(), 4000));
    half.connect();
    // The kernel reports its count with the next datagram that fits.
    let mut sent = 4000;
    wait_until("every datagram to be accounted for", || {
        let counters = plane.counters();
        let lost = counters.drops.get(&DropReason::ReceiveOverflow);
        let settled = lost.is_some_and(|lost| counters.total.received_packets + lost == sent);
        if !settled {
            half.far.send_to(&datagram, half.leg).unwrap();
            sent += 1;
        }
        settled
    });
}

#[test]
fn the_tunnel_follows_a_change_of_the_links_mtu() {
    let line = Line::new();
    line.connect(LEG, V4, [1500, 1500]);
    line.train.gateway.plane.set_link_mtu(0, 1400);
    line.train.gateway.plane.set_link_mtu(1, 1300);
    assert_eq!(line.echo_tcp(V4, 10_000), 1400 - 32 - 40 - 12);
}
