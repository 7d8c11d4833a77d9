//! Gateways in network namespaces that exist only as long as a test holds them.

use std::fs::File;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use super::{Forwarding, Host, Settings};
use crate::user_plane::{self, Event, UserPlane};

pub const PATIENCE: Duration = Duration::from_secs(60);
/// Every site has the same LAN, as every train does. IPv6 comes first in each pair.
pub const GATEWAY: [&str; 2] = ["fd00:1::1", "10.0.1.1"];
pub const APP: [&str; 2] = ["fd00:1::10", "10.0.1.10"];
pub const NEIGHBOUR: [&str; 2] = ["fd00:1::20", "10.0.1.20"];

pub struct Namespace(File);

/// A gateway's box, and a LAN with the hosts `APP` and `NEIGHBOUR`.
pub struct Site {
    pub lan: Namespace,
    pub gateway: Namespace,
}

pub struct Gateway {
    pub plane: UserPlane,
    pub events: mpsc::Receiver<Event>,
    pub host: Host,
    /// It runs only inside `Site::block_on`, and so only in the gateway's namespace.
    runtime: Runtime,
}

impl Namespace {
    pub fn new() -> Self {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)
                .expect("this test needs CAP_SYS_ADMIN: run it with `unshare -rn`");
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let namespace = Self(thread::spawn(make).join().unwrap());
        namespace.sh("ip link set lo up; cd /proc/sys/net
            echo 0 > ipv6/conf/default/accept_dad; echo 0 > ipv4/conf/all/forwarding
            echo 0 > ipv4/conf/all/rp_filter; echo 0 > ipv4/conf/default/rp_filter");
        namespace
    }

    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            inside.join().unwrap()
        })
    }

    pub fn sh(&self, script: &str) -> String {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        let output = self.enter(|| Command::new("sh").args(["-ec", &script]).output().unwrap());
        assert!(
            output.status.success(),
            "{script}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Joins two namespaces with a veth pair, and gives each end an address of each family.
    pub fn wire(
        &self,
        name: &str,
        own: [&str; 2],
        other: &Self,
        other_name: &str,
        theirs: [&str; 2],
    ) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.sh(&format!(
            "ip link add {name} type veth peer name {other_name} netns {path}"
        ));
        self.add_addresses(name, own);
        other.add_addresses(other_name, theirs);
        // IPv6 starts a moment after the carrier.
        for (namespace, name) in [(self, name), (other, other_name)] {
            wait_until("a link-local address", || {
                namespace
                    .sh(&format!("ip -6 address show {name} -tentative"))
                    .contains("fe80")
            });
        }
    }

    pub fn add_addresses(&self, name: &str, [v6, v4]: [&str; 2]) {
        self.sh(&format!("ip address add {v6}/64 dev {name} nodad; ip address add {v4}/24 dev {name}; ip link set {name} up"));
    }

    pub fn udp(&self, address: &str, port: u16) -> UdpSocket {
        let socket = self.enter(|| UdpSocket::bind(at(address, port)).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

impl Site {
    pub fn new() -> Self {
        let (lan, gateway) = (Namespace::new(), Namespace::new());
        lan.wire("eth0", APP, &gateway, "lan0", GATEWAY);
        lan.add_addresses("eth0", NEIGHBOUR);
        lan.sh(&format!(
            "ip route add default via {}; ip route add default via {}",
            GATEWAY[0], GATEWAY[1]
        ));
        Self { lan, gateway }
    }

    /// Starts a gateway whose radios are `wwan0` and `wwan1`.
    pub fn start(&self) -> Gateway {
        self.wait_for_no_tun();
        let lan_addresses = vec![
            "fd00:1::1/64".parse().unwrap(),
            "10.0.1.1/24".parse().unwrap(),
        ];
        let settings = Settings {
            lan_interface: "lan0".into(),
            lan_addresses: lan_addresses.clone(),
            radio_interfaces: vec!["wwan0".into(), "wwan1".into()],
        };
        let (sender, events) = mpsc::channel(8);
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let plane = self
            .gateway
            .enter(|| UserPlane::start(user_plane::Settings { lan_addresses }, sender).unwrap());
        let host = self
            .gateway
            .enter(|| runtime.block_on(Host::start(settings)).unwrap());
        Gateway {
            plane,
            events,
            host,
            runtime,
        }
    }

    /// A process that another test is starting shares our files until it has been executed.
    pub fn wait_for_no_tun(&self) {
        wait_until("the TUN device to go", || {
            !self.gateway.sh("ip link").contains("frmcs0")
        });
    }

    pub fn block_on<T: Send>(&self, gateway: &Gateway, work: impl Future<Output = T> + Send) -> T {
        self.gateway.enter(|| gateway.runtime.block_on(work))
    }

    pub fn set_forwarding(&self, gateway: &Gateway, open: &[Forwarding]) {
        self.block_on(gateway, gateway.host.set_forwarding(open.to_vec()))
            .unwrap();
    }
}

pub fn ip(address: &str) -> IpAddr {
    address.parse().unwrap()
}

pub fn at(address: &str, port: u16) -> SocketAddr {
    SocketAddr::new(ip(address), port)
}

pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (length, sender) = socket.recv_from(&mut buffer).unwrap();
    buffer.truncate(length);
    (buffer, sender)
}

/// Sends a datagram that must be the next to arrive, and gives its sender as the receiver sees it.
pub fn pass(from: &UdpSocket, address: SocketAddr, to: &UdpSocket, payload: &[u8]) -> SocketAddr {
    from.send_to(payload, address).unwrap();
    let (received, sender) = receive(to);
    assert_eq!(received, payload);
    sender
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// The traffic class, or type of service, of the next datagram.
pub fn next_traffic_class(socket: &UdpSocket, send: impl FnOnce()) -> u8 {
    use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

    let options = socket2::SockRef::from(socket);
    match socket.local_addr().unwrap() {
        SocketAddr::V4(_) => options.set_recv_tos_v4(true).unwrap(),
        SocketAddr::V6(_) => options.set_recv_tclass_v6(true).unwrap(),
    }
    send();
    let mut control = nix::cmsg_space!(i32);
    let message = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut [],
        Some(&mut control),
        MsgFlags::empty(),
    )
    .unwrap();
    match message.cmsgs().unwrap().next() {
        Some(ControlMessageOwned::Ipv4Tos(class)) => class,
        Some(ControlMessageOwned::Ipv6TClass(class)) => class as u8,
        other => panic!("no traffic class: {other:?}"),
    }
}
