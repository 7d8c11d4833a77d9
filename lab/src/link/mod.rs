//! The air between the train and the network, inside a radio's own network namespace.
//!
//! A clean link is plain kernel forwarding. Only delay, jitter, loss or a small MTU route the
//! packets through a relay.

mod gate;
mod impairment;
mod relay;

use std::net::IpAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

pub(crate) use gate::{Gate, Lease};
pub use impairment::Impairment;

use self::relay::{Relay, Treatment};

/// What the cables on both sides carry.
pub(crate) const FULL_MTU: u16 = 1500;
/// Each relay's TUN device, and the routing table that leads into it.
const UPLINK: (&str, u8) = ("air-up", 10);
const DOWNLINK: (&str, u8) = ("air-down", 11);

pub(crate) struct Link {
    interfaces: Interfaces,
    uplink: Relay,
    downlink: Relay,
    gate: Gate,
    treatment: Treatment,
    impairment: Impairment,
    mtu: u16,
}

pub(crate) struct Interfaces {
    pub train: String,
    pub core: String,
}

impl Link {
    /// A clean link with its gate closed.
    pub async fn new(interfaces: Interfaces) -> Result<Self> {
        let (uplink, downlink) = (Relay::start(UPLINK.0)?, Relay::start(DOWNLINK.0)?);
        // Over netlink, because the ioctl for this is refused in a user namespace.
        let lengthen = |tun| format!("link set dev {tun} txqueuelen {}\n", relay::TUN_QUEUE);
        ip([UPLINK.0, DOWNLINK.0].map(lengthen)).await?;
        let Interfaces { train, core } = &interfaces;
        std::fs::write(
            format!("/proc/sys/net/ipv6/conf/{train}/keep_addr_on_down"),
            "1",
        )
        .with_context(|| format!("cannot configure {train}"))?;
        let rules = format!(
            "rule add iif {train} lookup {}\nrule add iif {core} lookup {}\n",
            UPLINK.1, DOWNLINK.1
        );
        for family in ["-4", "-6"] {
            run("ip", &[family, "-batch", "-"], &rules).await?;
        }
        Gate::Closed.install(&interfaces).await?;
        Ok(Self {
            interfaces,
            uplink,
            downlink,
            gate: Gate::Closed,
            treatment: Treatment::default(),
            impairment: Impairment::default(),
            mtu: FULL_MTU,
        })
    }

    /// Makes this end the router of each prefix, under the address given.
    pub async fn serve(&self, routers: impl Iterator<Item = IpNet>) -> Result<()> {
        let train = &self.interfaces.train;
        ip(routers.map(|router| format!("address replace {router} dev {train}\n"))).await
    }

    /// Sends these addresses to the train, whatever prefix they are in.
    pub async fn route_to_train(&self, addresses: &[IpAddr]) -> Result<()> {
        let train = &self.interfaces.train;
        ip(addresses
            .iter()
            .map(|address| format!("route replace {address} dev {train}\n")))
        .await
    }

    /// How a radio with no AT port shows whether it has coverage.
    pub async fn set_carrier(&self, is_present: bool) -> Result<()> {
        let state = if is_present { "up" } else { "down" };
        ip([format!("link set dev {} {state}\n", self.interfaces.train)]).await
    }

    pub async fn set_gate(&mut self, gate: Gate) -> Result<()> {
        if gate != self.gate {
            gate.install(&self.interfaces).await?;
            self.gate = gate;
        }
        Ok(())
    }

    pub fn impairment(&self) -> Impairment {
        self.impairment
    }

    /// Takes up all but `down`, which is for the radio to act on.
    pub async fn impair(&mut self, impairment: Impairment) -> Result<()> {
        impairment.check()?;
        if impairment.rate != self.impairment.rate {
            self.limit_rate(impairment.rate).await?;
        }
        self.impairment = impairment;
        self.steer().await
    }

    /// Larger packets vanish, with no ICMP error.
    pub async fn set_mtu(&mut self, mtu: u16) -> Result<()> {
        self.mtu = mtu;
        self.steer().await
    }

    pub async fn counters(&self) -> Result<Value> {
        let mut counters = gate::counters().await?;
        counters["uplink"]["relay"] = json!(self.uplink.counters());
        counters["downlink"]["relay"] = json!(self.downlink.counters());
        Ok(counters)
    }

    async fn steer(&mut self) -> Result<()> {
        let treatment = Treatment {
            delay: Duration::from_secs_f64(self.impairment.delay_ms / 1000.0),
            jitter: Duration::from_secs_f64(self.impairment.jitter_ms / 1000.0),
            loss: self.impairment.loss_percent / 100.0,
            mtu: (self.mtu < FULL_MTU).then_some(self.mtu.into()),
        };
        self.uplink.set(treatment);
        self.downlink.set(treatment);
        let clean = Treatment::default();
        if self.treatment == clean && treatment != clean {
            detour("add").await?;
        } else if self.treatment != clean && treatment == clean {
            // Lets the packets in flight arrive before others can overtake them.
            tokio::time::sleep(self.treatment.delay + self.treatment.jitter).await;
            detour("delete").await?;
        }
        self.treatment = treatment;
        Ok(())
    }

    async fn limit_rate(&self, bits_per_second: Option<u64>) -> Result<()> {
        let commands = [&self.interfaces.train, &self.interfaces.core].map(|interface| {
            let Some(rate) = bits_per_second else {
                return format!("qdisc delete dev {interface} root\n");
            };
            let bytes_per_second = rate / 8;
            let burst = (bytes_per_second / 200).max(2 * u64::from(FULL_MTU));
            let limit = bytes_per_second.max(2 * burst);
            // The air carries no Ethernet header, so its 14 bytes do not count.
            format!(
                "qdisc replace dev {interface} root stab overhead -14 \
                 tbf rate {rate}bit burst {burst} limit {limit}\n"
            )
        });
        run("tc", &["-batch", "-"], &commands.concat())
            .await
            .map(drop)
    }
}

async fn detour(action: &str) -> Result<()> {
    ip([UPLINK, DOWNLINK].into_iter().flat_map(|(device, table)| {
        ["::/0", "0.0.0.0/0"]
            .map(|all| format!("route {action} {all} dev {device} table {table}\n"))
    }))
    .await
}

async fn ip(commands: impl IntoIterator<Item = String>) -> Result<()> {
    let commands: String = commands.into_iter().collect();
    run("ip", &["-batch", "-"], &commands).await.map(drop)
}

async fn run(program: &str, arguments: &[&str], input: &str) -> Result<String> {
    let mut child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot run `{program}`: install iproute2 and nftables"))?;
    if let Some(mut stdin) = child.stdin.take() {
        stdin.write_all(input.as_bytes()).await?;
    }
    let output = child.wait_with_output().await?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program}: {}", complaint.trim());
    Ok(String::from_utf8(output.stdout)?)
}
