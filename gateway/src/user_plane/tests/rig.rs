//! A train and its far end, joined by a link.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use socket2::SockRef;

use crate::host::testbed::{
    APP, GATEWAY, Gateway, Namespace, PATIENCE, Site, at, ip, pass, wait_until,
};
use crate::user_plane::packet::{Family, gre, samples};
use crate::user_plane::{DropReason, Flow, LegId, LegSocket, Peer, SessionKey};

pub const SESSION: SessionKey = SessionKey(1);
pub const LEG: LegId = LegId(1);
pub const TRAIN_RADIO: [&str; 2] = ["fd00:f::1", "10.255.0.1"];
pub const GROUND_RADIO: [&str; 2] = ["fd00:f::2", "10.255.0.2"];
/// Each application's name for the other.
pub const RBC: [&str; 2] = ["fd46::1", "100.127.0.1"];
pub const TRAIN: [&str; 2] = ["fd46::2", "100.127.0.2"];
pub const V6: usize = 0;
pub const V4: usize = 1;

pub struct End {
    pub site: Site,
    pub gateway: Gateway,
    radio: [&'static str; 2],
}

pub struct Line {
    pub train: End,
    pub ground: End,
}

/// A gateway whose far end is a plain socket.
pub struct Half {
    pub train: End,
    pub network: Namespace,
    pub far: UdpSocket,
    pub leg: SocketAddr,
}

impl End {
    pub fn new(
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

    pub fn open(&self, leg: LegId, family: usize, link_mtu: u16) -> SocketAddr {
        let socket = LegSocket {
            application: "etcs".into(),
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

    pub fn connect(&self, leg: LegId, far: SocketAddr) {
        self.gateway.plane.connect_leg(leg, SESSION, peer(far));
        self.gateway.plane.send_on(SESSION, Some(leg));
    }

    pub fn expect_drops(&self, expected: &[(DropReason, u64)]) {
        let drops = || self.gateway.plane.counters().drops;
        let total = expected.iter().map(|(_, count)| count).sum();
        wait_until("the drops", || drops().values().sum::<u64>() >= total);
        assert_eq!(drops(), expected.iter().copied().collect());
    }
}

impl Line {
    /// The two ends have a session, but no leg yet.
    pub fn new() -> Self {
        let (train, ground) = (Site::new(), Site::new());
        train
            .gateway
            .wire("wwan0", TRAIN_RADIO, &ground.gateway, "wwan0", GROUND_RADIO);
        Self {
            train: End::new(train, TRAIN_RADIO, RBC, Some(APP)),
            ground: End::new(ground, GROUND_RADIO, TRAIN, None),
        }
    }

    pub fn connect(&self, leg: LegId, family: usize, [train_mtu, ground_mtu]: [u16; 2]) {
        let (train, ground) = (
            self.train.open(leg, family, train_mtu),
            self.ground.open(leg, family, ground_mtu),
        );
        self.ground.connect(leg, train);
        self.train.connect(leg, ground);
    }

    pub fn sockets(&self, family: usize) -> (UdpSocket, UdpSocket) {
        (
            self.train.site.lan.udp(APP[family], 0),
            self.ground.site.lan.udp(APP[family], 7914),
        )
    }

    /// Has the ground echo checked data, and gives the segment size that both ends settled on.
    pub fn echo_tcp(&self, family: usize, length: usize) -> u32 {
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
    /// Sends datagrams to a leg over IPv4, and returns once all have reached its socket.
    pub fn fill(&self, leg: SocketAddr, datagrams: impl Iterator<Item = Vec<u8>>) {
        let own = self.train.site.gateway.udp(TRAIN_RADIO[V4], 0);
        let back = pass(&own, self.far.local_addr().unwrap(), &self.far, b"hello");
        datagrams.for_each(|datagram| _ = self.far.send_to(&datagram, leg).unwrap());
        pass(&self.far, back, &own, b"behind");
    }

    /// A socket of the application, whose neighbour entry the gateway already has.
    pub fn app(&self) -> UdpSocket {
        let app = self.train.site.lan.udp(APP[V6], 7914);
        pass(
            &self.train.site.gateway.udp(GATEWAY[V6], 0),
            at(APP[V6], 7914),
            &app,
            b"hello",
        );
        app
    }

    pub fn new(family: usize) -> Self {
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

    pub fn connect(&self) {
        self.train.connect(LEG, self.far.local_addr().unwrap());
    }
}

pub fn peer(address: SocketAddr) -> Peer {
    Peer {
        address,
        source_port: address.port(),
        link_mtu: None,
    }
}

pub fn tunnelled(destination: &str, payload: &[u8]) -> Vec<u8> {
    [
        &gre::header(Family::V6)[..],
        &samples::udp(samples::ends("fd00:77::7", destination), payload),
    ]
    .concat()
}
