//! Namespaces, a network at the far end of an interface, and a radio under observation.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use mcx_client::Transport;
use nix::sched::{CloneFlags, setns, unshare};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::config::{self, IpType, Plmn, PlmnChoice, RadioKind, RadioName};
use crate::radio::shared::Timing;
use crate::radio::{Link, RadioHandle, RadioStatus, Settings, Watch, start_with};

pub const DEADLINE: Duration = Duration::from_secs(60);
pub const NEVER: Duration = Duration::from_secs(3600);
pub const PCSCF_V6: &str = "fd00:10::2";
pub const PCSCF_V4: &str = "10.10.0.2";

/// Runs a test in a network namespace that ends with it.
pub fn isolated(test: impl AsyncFnOnce() + Send) {
    on_a_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).expect("these tests need CAP_SYS_ADMIN");
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().unwrap().block_on(test());
    });
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn ip(arguments: &str) -> String {
    let output = Command::new("ip")
        .args(arguments.split(' '))
        .output()
        .expect("iproute2");
    assert!(
        output.status.success(),
        "ip {arguments}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Every rule, route and address but those that the kernel makes by itself.
pub fn kernel_state() -> Vec<String> {
    let listings = [
        "-4 rule",
        "-6 rule",
        "-4 route show table all",
        "-6 route show table all",
        "-o address",
    ];
    let own = |line: &&str| {
        ["fe80::", "local", "lookup main", "lookup default"]
            .iter()
            .all(|word| !line.contains(word))
    };
    listings
        .map(ip)
        .concat()
        .lines()
        .filter(own)
        .map(str::to_owned)
        .collect()
}

pub async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(DEADLINE, wait)
        .await
        .unwrap_or_else(|_| panic!("never happened: {what}"));
}

pub fn addresses<const N: usize>(texts: [&str; N]) -> Vec<IpAddr> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

pub fn home() -> Plmn {
    "001-01".parse().unwrap()
}

pub fn abroad() -> Plmn {
    "001-02".parse().unwrap()
}

/// The other end of an interface, with a P-CSCF that answers any datagram.
pub struct Network {
    namespace: File,
    pub answers: Arc<AtomicBool>,
    pub received: Arc<Mutex<Vec<(SocketAddr, String)>>>,
}

impl Network {
    /// Behind an interface like a module's: down, and with no neighbour discovery.
    pub fn cellular(interface: &str) -> Self {
        Self::new(interface, "off")
    }

    pub fn ethernet(interface: &str) -> Self {
        let network = Self::new(interface, "on");
        ip(&format!(
            "link set {interface} address 02:00:00:00:00:02 up"
        ));
        network
    }

    fn new(interface: &str, arp: &str) -> Self {
        let namespace = on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        let far = format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd());
        // Without ARP a frame is addressed to its sender, so both ends need the same address.
        let link = format!("address 02:00:00:00:00:01 arp {arp}");
        ip(&format!(
            "link add {interface} {link} type veth peer name far netns {far}"
        ));
        let network = Self {
            namespace,
            answers: Arc::new(true.into()),
            received: Arc::default(),
        };
        let socket = network.inside(|| {
            std::fs::write("/proc/sys/net/ipv6/conf/far/accept_dad", "0").unwrap();
            ip(&format!("link set far {link} up"));
            ip("link set lo up");
            ip(&format!("address add {PCSCF_V6}/128 dev far nodad"));
            ip(&format!("address add {PCSCF_V4}/32 dev far"));
            ip("-4 route add default dev far");
            ip("-6 route add default dev far");
            std::net::UdpSocket::bind("[::]:5060").unwrap()
        });
        socket.set_nonblocking(true).unwrap();
        let socket = UdpSocket::from_std(socket).unwrap();
        let (answers, received) = (network.answers.clone(), network.received.clone());
        tokio::spawn(async move {
            let mut buffer = [0; 2000];
            while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                let text = String::from_utf8_lossy(&buffer[..length]).into_owned();
                received.lock().unwrap().push((from, text));
                if answers.load(Ordering::Relaxed) {
                    let _ = socket
                        .send_to(b"SIP/2.0 483 Too Many Hops\r\n\r\n", from)
                        .await;
                }
            }
        });
        network
    }

    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_a_thread(|| {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        })
    }

    pub fn count(&self) -> usize {
        self.received.lock().unwrap().len()
    }
}

/// Sends `text` to the P-CSCF by one interface until an answer comes back by it.
pub async fn round_trip(interface: &str, pcscf: &str, text: &str) {
    let pcscf: IpAddr = pcscf.parse().unwrap();
    let socket = UdpSocket::bind(if pcscf.is_ipv6() {
        "[::]:0"
    } else {
        "0.0.0.0:0"
    })
    .await
    .unwrap();
    socket.bind_device(Some(interface.as_bytes())).unwrap();
    let exchange = async {
        loop {
            socket
                .send_to(text.as_bytes(), (pcscf, 5060))
                .await
                .unwrap();
            if timeout(Duration::from_millis(200), socket.recv(&mut [0; 100]))
                .await
                .is_ok()
            {
                return;
            }
        }
    };
    timeout(DEADLINE, exchange).await.expect("an answer");
}

/// Quick to retry, but with no polling of a working radio and no recovery unless a test asks.
pub fn timing() -> Timing {
    Timing {
        poll: NEVER,
        retry: Duration::from_millis(20),
        answer: DEADLINE,
        patience: NEVER,
        longest_wait: NEVER,
        grace: NEVER,
        rescan: NEVER,
        ..Timing::default()
    }
}

pub fn modem() -> config::Modem {
    config::Modem {
        dnn: "frmcs".into(),
        slice: None,
        ip_type: IpType::Ipv4v6,
        pin: None,
        power_cycle: Vec::new(),
        plmn: PlmnChoice::FollowDomain,
    }
}

/// Radio number `index`, on the interface `wwan<index>`.
pub fn settings(index: usize, kind: RadioKind, state_dir: &Path) -> Settings {
    let radio = config::Radio {
        name: format!("radio{index}").into(),
        index,
        interface: format!("wwan{index}"),
        mtu: None,
        uplink_rate: None,
        kind,
    };
    Settings {
        radio,
        state_dir: state_dir.into(),
        silence: Duration::from_millis(600),
        heard: Arc::default(),
        initial: Some(home()),
        recorder: Default::default(),
    }
}

pub struct Radio {
    pub handle: RadioHandle,
    events: mpsc::Receiver<(RadioName, RadioStatus)>,
    /// Every status so far.
    pub history: Vec<RadioStatus>,
}

impl Radio {
    pub fn start(settings: Settings, timing: Timing) -> Self {
        Self::on_bus(settings, timing, None)
    }

    pub fn on_bus(settings: Settings, timing: Timing, bus: Option<String>) -> Self {
        let (sender, events) = mpsc::channel(256);
        Self {
            handle: start_with(settings, sender, timing, bus),
            events,
            history: Vec::new(),
        }
    }

    pub fn watch_closely(&self, transport: Transport, targets: &[&str]) {
        let targets = targets
            .iter()
            .map(|target| target.parse().unwrap())
            .collect();
        self.handle.watch(Watch {
            targets,
            transport,
            urgent: true,
        });
    }

    /// The next status that fits.
    pub async fn until(&mut self, fits: impl Fn(&RadioStatus) -> bool) -> RadioStatus {
        let wait = async {
            loop {
                let (_, status) = self.events.recv().await.unwrap();
                self.history.push(status.clone());
                if fits(&status) {
                    return status;
                }
            }
        };
        let found = timeout(DEADLINE, wait).await;
        found.unwrap_or_else(|_| panic!("no such status; the last was {:#?}", self.history.last()))
    }

    pub async fn link(&mut self) -> Link {
        self.until(|status| status.link.is_some())
            .await
            .link
            .unwrap()
    }

    pub async fn down(&mut self) -> RadioStatus {
        self.until(|status| status.link.is_none()).await
    }

    pub async fn problem(&mut self, words: &str) -> RadioStatus {
        self.until(|status| {
            status
                .problem
                .as_ref()
                .is_some_and(|problem| problem.contains(words))
        })
        .await
    }

    /// Every status of the radio's life.
    pub async fn stop(mut self) -> Vec<RadioStatus> {
        self.handle.stop().await;
        while let Some((_, status)) = self.events.recv().await {
            self.history.push(status);
        }
        self.history
    }
}
