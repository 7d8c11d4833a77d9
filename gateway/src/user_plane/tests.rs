//! Two gateways with real TUN devices and sockets. The kernel checks every checksum.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::Ordering;
use std::thread;

use socket2::SockRef;

use super::packet::{Family, gre, samples};
use super::{DropReason, Event, Flow, LegId, LegSocket, Peer, SessionKey};
use crate::host::testbed::{
    APP, GATEWAY, Gateway, NEIGHBOUR, Namespace, PATIENCE, Site, at, ip, next_traffic_class, pass,
    receive, wait_until,
};

const SESSION: SessionKey = SessionKey(1);
const LEG: LegId = LegId(1);
const TRAIN_RADIO: [&str; 2] = ["fd00:f::1", "10.255.0.1"];
const GROUND_RADIO: [&str; 2] = ["fd00:f::2", "10.255.0.2"];
/// Each application's name for the other.
const RBC: [&str; 2] = ["fd46::1", "100.127.0.1"];
const TRAIN: [&str; 2] = ["fd46::2", "100.127.0.2"];
const V6: usize = 0;
const V4: usize = 1;

struct End {
    site: Site,
    gateway: Gateway,
    radio: [&'static str; 2],
}

struct Line {
    train: End,
    ground: End,
}

/// A gateway whose far end is a plain socket.
struct Half {
    train: End,
    network: Namespace,
    far: UdpSocket,
    leg: SocketAddr,
}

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
    // Super-packets came from the device, and went to it.
    let frames = line
        .train
        .site
        .gateway
        .sh("awk '/frmcs0/ { print $3, $11 }' /proc/net/dev");
    let frames: Vec<u64> = frames
        .split_whitespace()
        .map(|count| count.parse().unwrap())
        .collect();
    assert!(frames[0] < counters.total.received_packets && frames[1] < counters.total.sent_packets);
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
    // The LAN's neighbours are known by the time the packets are timed.
    pass(
        &app,
        at(GATEWAY[V6], 9),
        &line.train.site.gateway.udp(GATEWAY[V6], 9),
        b"hello",
    );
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
    let half = Half::new(V6);
    half.connect();
    let app = half.train.site.lan.udp(APP[V6], 7914);
    half.network
        .udp(GROUND_RADIO[V6], 0)
        .send_to(&tunnelled(APP[V6], b"stranger"), half.leg)
        .unwrap();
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
    use DropReason::{BadGre, Malformed, NoSession, Stranger};
    half.train
        .expect_drops(&[(NoSession, 1), (Stranger, 1), (BadGre, 1), (Malformed, 1)]);
    assert_eq!(half.train.gateway.plane.heard(0).load(Ordering::Relaxed), 4);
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
    let app = half.train.site.lan.udp(APP[V6], 7914);
    // Both links' neighbours are known, so that all the datagrams are in the socket at once.
    pass(
        &half.train.site.gateway.udp(GATEWAY[V6], 0),
        at(APP[V6], 7914),
        &app,
        b"hello",
    );
    let own = half.train.site.gateway.udp(TRAIN_RADIO[V4], 0);
    let back = pass(&own, half.far.local_addr().unwrap(), &half.far, b"hello");
    for number in 0..100 {
        half.far
            .send_to(&tunnelled(APP[V6], &[number]), half.leg)
            .unwrap();
    }
    pass(&half.far, back, &own, b"behind");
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

impl End {
    fn new(
        site: Site,
        radio: [&'static str; 2],
        remote: [&str; 2],
        far: Option<[&str; 2]>,
    ) -> Self {
        let gateway = site.start();
        let flows = [V6, V4].map(|family| Flow::Host {
            local: ip(APP[family]),
            remote: ip(remote[family]),
            far: far.map(|far| ip(far[family])),
        });
        gateway.plane.set_session(SESSION, flows.into());
        Self {
            site,
            gateway,
            radio,
        }
    }

    fn open(&self, leg: LegId, family: usize, link_mtu: u16) -> SocketAddr {
        let socket = LegSocket {
            radio: 0,
            interface: "wwan0".into(),
            local: ip(self.radio[family]),
            link_mtu,
            dscp: 40,
            priority: 0,
        };
        self.site
            .gateway
            .enter(|| self.gateway.plane.open_leg(leg, &socket).unwrap())
    }

    fn connect(&self, leg: LegId, far: SocketAddr) {
        self.gateway.plane.connect_leg(leg, SESSION, peer(far));
        self.gateway.plane.send_on(SESSION, Some(leg));
    }

    fn expect_drops(&self, expected: &[(DropReason, u64)]) {
        let drops = || self.gateway.plane.counters().drops;
        let total = expected.iter().map(|(_, count)| count).sum();
        wait_until("the drops", || drops().values().sum::<u64>() >= total);
        assert_eq!(drops(), expected.iter().copied().collect());
    }
}

impl Line {
    /// The two ends have a session, but no leg yet.
    fn new() -> Self {
        let (train, ground) = (Site::new(), Site::new());
        train
            .gateway
            .wire("wwan0", TRAIN_RADIO, &ground.gateway, "wwan0", GROUND_RADIO);
        Self {
            train: End::new(train, TRAIN_RADIO, RBC, Some(APP)),
            ground: End::new(ground, GROUND_RADIO, TRAIN, None),
        }
    }

    fn connect(&self, leg: LegId, family: usize, [train_mtu, ground_mtu]: [u16; 2]) {
        let (train, ground) = (
            self.train.open(leg, family, train_mtu),
            self.ground.open(leg, family, ground_mtu),
        );
        self.ground.connect(leg, train);
        self.train.connect(leg, ground);
    }

    fn sockets(&self, family: usize) -> (UdpSocket, UdpSocket) {
        (
            self.train.site.lan.udp(APP[family], 0),
            self.ground.site.lan.udp(APP[family], 7914),
        )
    }

    /// Has the ground echo checked data, and gives the segment size that both ends settled on.
    fn echo_tcp(&self, family: usize, length: usize) -> u32 {
        let listener = self
            .ground
            .site
            .lan
            .enter(|| TcpListener::bind(at(APP[family], 0)).unwrap());
        let to = at(RBC[family], listener.local_addr().unwrap().port());
        let client = self.train.site.lan.enter(|| {
            let socket = socket2::Socket::new(
                socket2::Domain::for_address(to),
                socket2::Type::STREAM,
                None,
            )
            .unwrap();
            socket.bind(&at(APP[family], 0).into()).unwrap();
            socket.connect_timeout(&to.into(), PATIENCE).unwrap();
            TcpStream::from(socket)
        });
        let (server, caller) = listener.accept().unwrap();
        assert_eq!(caller.ip(), ip(TRAIN[family]));
        for stream in [&client, &server] {
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream.set_write_timeout(Some(PATIENCE)).unwrap();
        }
        let data = (0..=250).collect::<Vec<u8>>().repeat(length / 251 + 1);
        let mut echoed = vec![0; data.len()];
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &server, &mut &server).unwrap());
            scope.spawn(|| (&client).write_all(&data).unwrap());
            (&client).read_exact(&mut echoed).unwrap();
            client.shutdown(Shutdown::Write).unwrap();
        });
        assert!(echoed == data);
        let [ours, theirs] =
            [&client, &server].map(|stream| SockRef::from(stream).tcp_mss().unwrap());
        assert_eq!(ours, theirs);
        ours
    }
}

impl Half {
    fn new(family: usize) -> Self {
        let (site, network) = (Site::new(), Namespace::new());
        site.gateway
            .wire("wwan0", TRAIN_RADIO, &network, "eth0", GROUND_RADIO);
        let train = End::new(site, TRAIN_RADIO, RBC, Some(APP));
        Self {
            leg: train.open(LEG, family, 1500),
            far: network.udp(GROUND_RADIO[family], 0),
            train,
            network,
        }
    }

    fn connect(&self) {
        self.train.connect(LEG, self.far.local_addr().unwrap());
    }
}

fn peer(address: SocketAddr) -> Peer {
    Peer {
        address,
        source_port: address.port(),
    }
}

fn tunnelled(destination: &str, payload: &[u8]) -> Vec<u8> {
    [
        &gre::header(Family::V6)[..],
        &samples::udp(samples::ends("fd00:77::7", destination), payload),
    ]
    .concat()
}
