//! What a radio is made of, and what a test can do to it.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::link::{FULL_MTU, Impairment};

/// One radio. Its namespace forwards, and has default routes through the core interface.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spec {
    pub admin_socket: PathBuf,
    /// A veth whose two ends have the same MAC address and no ARP, which makes it a raw-IP link.
    pub train_interface: String,
    pub core_interface: String,
    /// Without one the radio is fixed: always attached, with addresses that others have set.
    pub modem: Option<ModemSpec>,
    pub conditions: Conditions,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ModemSpec {
    /// The stable symbolic link to the AT port.
    pub port: PathBuf,
    /// A Unix socket on which each connection is one more AT port.
    pub socket: Option<PathBuf>,
    /// The first is the SIM's home.
    pub networks: Vec<Network>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Network {
    /// Such as `001-01`.
    pub plmn: String,
    pub name: String,
    /// One for each IP version. Host 1 is the router; sessions get host 2 and upwards.
    pub pools: Vec<IpNet>,
    pub dns: Vec<IpAddr>,
    pub pcscf: Vec<IpAddr>,
}

/// A line on the admin socket. Each is answered with the state, once it has taken effect.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    State,
    /// Changes the named fields of [`Conditions`].
    Set(Map<String, Value>),
    Link(Impairment),
    /// The module restarts, and comes back under another device name.
    Reset,
    /// The network ends the PDU session.
    DropBearer,
}

/// The world around the module, and its quirks. They outlast a reset.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Conditions {
    /// The PLMNs in range; all of them if not given.
    pub coverage: Option<Vec<String>>,
    /// The NR cell identity.
    pub cell: u64,
    /// Nothing crosses the air, and the module says nothing of it.
    pub silent: bool,
    /// The mildest recovery step that ends the silence; without one, none does.
    pub cured_by: Option<Cure>,
    /// A PDU session outlasts a loss of coverage, if the same network comes back.
    pub keep_bearer: bool,
    pub refuse_bearer: bool,
    /// Each PDU session gets the next addresses of its pools.
    pub new_address: bool,
    /// Handed out in place of the pool's own, and translated to those on the way to the network.
    pub addresses: Vec<IpAddr>,
    pub mtu: u16,
    pub no_pcscf: bool,
    pub no_sim: bool,
    /// Asked for after the next start or reset.
    pub pin: Option<String>,
    /// For how long after it appears the AT port ignores commands.
    pub boot_ms: u64,
    /// How long each answer takes.
    pub answer_ms: u64,
    /// How much longer a network selection or a scan takes.
    pub select_ms: u64,
    /// `ATE0` is answered with OK and has no effect.
    pub keep_echo: bool,
    /// IPv6 addresses are written as 16 decimal numbers.
    pub dotted_ipv6: bool,
    /// `+CGCONTRDP` has no gateway, and a space after each comma.
    pub sparse_settings: bool,
    /// An unsolicited `+C5GREG` comes before each reply, and again before its final result.
    pub interleave: bool,
}

/// Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cure {
    Reconnect,
    RadioOff,
    Reset,
}

impl Network {
    /// The PLMN as AT commands write it.
    pub(super) fn numeric(&self) -> String {
        self.plmn.replace('-', "")
    }

    pub(super) fn is_called(&self, plmn: &str) -> bool {
        plmn.replace('-', "") == self.numeric()
    }
}

impl Conditions {
    pub(super) fn with(&self, changes: Map<String, Value>) -> Result<Self> {
        let mut fields: Map<_, _> = serde_json::from_value(serde_json::to_value(self)?)?;
        fields.extend(changes);
        Ok(serde_json::from_value(fields.into())?)
    }

    pub(super) fn check(&self, networks: &[Network]) -> Result<()> {
        ensure!(
            (576..=FULL_MTU).contains(&self.mtu),
            "the MTU must be from 576 to {FULL_MTU}"
        );
        ensure!(self.cell < 1 << 36, "a cell identity has 36 bits");
        for plmn in self.coverage.iter().flatten() {
            let is_known = networks.iter().any(|network| network.is_called(plmn));
            ensure!(is_known, "this radio knows no PLMN {plmn}");
        }
        Ok(())
    }
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            coverage: None,
            cell: 0xC3D4,
            silent: false,
            cured_by: None,
            keep_bearer: false,
            refuse_bearer: false,
            new_address: false,
            addresses: Vec::new(),
            mtu: FULL_MTU,
            no_pcscf: false,
            no_sim: false,
            pin: None,
            boot_ms: 0,
            answer_ms: 0,
            select_ms: 0,
            keep_echo: false,
            dotted_ipv6: false,
            sparse_settings: false,
            interleave: false,
        }
    }
}

/// The host with this number in a pool.
pub(super) fn host(pool: &IpNet, number: u8) -> IpAddr {
    match pool.network() {
        IpAddr::V4(base) => IpAddr::V4((base.to_bits() | u32::from(number)).into()),
        IpAddr::V6(base) => IpAddr::V6((base.to_bits() | u128::from(number)).into()),
    }
}
