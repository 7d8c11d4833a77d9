//! A radio between a train and a network, each in a namespace that only this process holds.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, setns, unshare};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::super::{ModemSpec, Spec, run};
use super::{SET_UP, networks};
use crate::socket;
use crate::wait::{PATIENCE, until_true};

pub const AT_HOME: [&str; 2] = ["fd00:10:100::2", "10.10.100.2"];
pub const ABROAD: [&str; 2] = ["fd00:20:100::2", "10.20.100.2"];
pub const SHARED: [&str; 2] = ["fd00:77::2", "10.77.0.2"];
const SERVER: [&str; 2] = ["fd00:f::1", "10.255.0.1"];

pub struct Bench {
    pub train: Namespace,
    pub module: Namespace,
    pub network: Namespace,
    directory: TempDir,
}

pub struct Namespace(File);

pub struct AtPort(pub File);

/// A socket on the train and one in the network, which send to each other.
pub struct Flow {
    pub train: UdpSocket,
    pub network: UdpSocket,
}

impl Bench {
    pub fn new(has_modem: bool, conditions: Value) -> Self {
        let bench = Self {
            train: Namespace::new(),
            module: Namespace::new(),
            network: Namespace::new(),
            directory: TempDir::new().unwrap(),
        };
        bench.lay_cables(has_modem);
        let spec = Spec {
            admin_socket: bench.path("admin"),
            train_interface: "train".into(),
            core_interface: "core".into(),
            modem: has_modem.then(|| ModemSpec {
                port: bench.path("port"),
                socket: Some(bench.path("at")),
                networks: networks(),
            }),
            conditions: serde_json::from_value(conditions).unwrap(),
        };
        let radio = bench.module.enter(|| {
            thread::spawn(|| {
                let runtime = tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build();
                runtime.unwrap().block_on(run(spec)).unwrap();
            })
        });
        let is_ready = || {
            assert!(!radio.is_finished());
            Ok(bench.try_admin(json!({"command": "state"})).is_ok())
        };
        until_true("the radio", is_ready).unwrap();
        bench
    }

    pub fn connected() -> (Self, AtPort) {
        let bench = Self::new(true, json!({}));
        let mut port = bench.open_port();
        port.ok(SET_UP);
        port.ok("AT+CGACT=1,1");
        (bench, port)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn try_admin(&self, request: Value) -> anyhow::Result<Value> {
        socket::request(&self.path("admin"), &request)
    }

    pub fn admin(&self, command: &str, mut fields: Value) -> Value {
        fields["command"] = command.into();
        self.try_admin(fields).unwrap()
    }

    pub fn state(&self) -> Value {
        self.admin("state", json!({}))
    }

    pub fn open_port(&self) -> AtPort {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .custom_flags(OFlag::O_NOCTTY.bits());
        AtPort(options.open(self.path("port")).unwrap())
    }

    pub fn flow(&self, from: &str) -> Flow {
        let from: IpAddr = from.parse().unwrap();
        let bind = |address: IpAddr| {
            let socket = UdpSocket::bind(SocketAddr::new(address, 0)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket
        };
        let train = self.train.enter(|| bind(from));
        let server = SERVER[usize::from(from.is_ipv4())].parse().unwrap();
        let network = self.network.enter(|| bind(server));
        train.connect(network.local_addr().unwrap()).unwrap();
        Flow { train, network }
    }

    fn lay_cables(&self, has_modem: bool) {
        let raw_ip = "address 02:00:00:00:00:01 arp off";
        let (train, network) = (self.train.path(), self.network.path());
        self.module.shell(&format!(
            "ip link add train index 11 {raw_ip} type veth peer wwan index 12 {raw_ip} netns {train}
            ip link add core index 13 {raw_ip} type veth peer core index 14 {raw_ip} netns {network}
            ip link set train up"
        ));
        let attach = |namespace: &Namespace, interface: &str, addresses: &[&str]| {
            let addresses = addresses.join(" ");
            namespace.shell(&format!(
                "ip link set {interface} up
                for address in {addresses}; do ip address add $address dev {interface}; done
                for all in ::/0 0.0.0.0/0; do ip route add $all dev {interface}; done"
            ));
        };
        attach(&self.module, "core", &["fd00:f::2", "10.255.0.2"]);
        attach(&self.network, "core", &SERVER);
        attach(&self.train, "wwan", &[AT_HOME, ABROAD, SHARED].concat());
        self.module
            .shell("cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding");
        if !has_modem {
            self.module.shell(
                "ip address add fd00:10:100::1/64 dev train; ip address add 10.10.100.1/24 dev train",
            );
        }
    }
}

impl Namespace {
    fn new() -> Self {
        let made = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("needs root, or `unshare -r`");
            for family in ["all", "default"] {
                fs::write(format!("/proc/sys/net/ipv4/conf/{family}/rp_filter"), "0").unwrap();
            }
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        Self(made.join().unwrap())
    }

    pub fn enter<T: Send>(&self, action: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            action()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    pub fn shell(&self, script: &str) -> String {
        let output = self.enter(|| Command::new("sh").args(["-ec", script]).output().unwrap());
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

impl AtPort {
    pub fn send(&mut self, line: &str) {
        self.0.write_all(format!("{line}\r").as_bytes()).unwrap();
    }

    pub fn ok(&mut self, line: &str) -> String {
        self.send(line);
        self.read_until("\r\nOK\r\n")
    }

    pub fn read_until(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            let mut readable = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
            let ready = poll(&mut readable, PollTimeout::try_from(PATIENCE).unwrap()).unwrap();
            assert_eq!(ready, 1, "no {end:?} after {text:?}");
            let mut byte = [0];
            self.0.read_exact(&mut byte).unwrap();
            text.push(byte[0].into());
        }
        text
    }
}

impl Flow {
    /// Sends a payload there and back, and gives the source that the network saw. Anything
    /// sent earlier that got through would arrive in its place.
    pub fn echo(&self, payload: &[u8]) -> String {
        let mut buffer = [0; 2000];
        self.train.send(payload).unwrap();
        let (length, source) = self.network.recv_from(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], payload);
        self.network.send_to(payload, source).unwrap();
        let length = self.train.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], payload);
        source.ip().to_string()
    }

    pub fn send_both_ways(&self, payload: &[u8]) {
        self.train.send(payload).unwrap();
        self.network
            .send_to(payload, self.train.local_addr().unwrap())
            .unwrap();
    }
}
