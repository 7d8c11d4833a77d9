//! What a radio tells the rest of the gateway, and what it is told.

use std::fmt;
use std::net::IpAddr;

use mcx_client::{Endpoint, Transport};
use serde::{Deserialize, Serialize};

use crate::config::Plmn;

/// The state of one radio.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RadioStatus {
    /// Present only once addresses and routes are in place.
    pub link: Option<Link>,
    /// The network that the module is registered with. A fixed radio has none.
    pub plmn: Option<Plmn>,
    /// The last selection taken up, even by a radio that cannot follow it.
    pub asked: Option<Plmn>,
    /// An attempt at `asked` is under way. False without a module or SIM, and once it has failed.
    pub selecting: bool,
    /// The link looks right, but nothing comes back through it.
    pub silent: bool,
    pub cell: Option<Ncgi>,
    pub signal: Signal,
    /// Why the radio is not up, in an integrator's words.
    pub problem: Option<String>,
    /// The kind of `problem`, unless that is the silence.
    pub obstacle: Option<Obstacle>,
}

/// What keeps a radio from being up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Obstacle {
    Starting,
    Module,
    Sim,
    SimLocked,
    NoCoverage,
    Denied,
    OtherNetwork,
    NoBearer,
    Interface,
    Silent,
}

/// A way out that is ready for traffic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub interface: String,
    /// IPv6 first; never empty.
    pub addresses: Vec<IpAddr>,
    pub dns: Vec<IpAddr>,
    pub pcscf: Vec<IpAddr>,
    pub mtu: u16,
    /// New with each bearer, and whenever the addresses change.
    pub epoch: u64,
}

/// An NR cell global identity (TS 23.003 19.6A), shown as the PLMN and nine hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ncgi {
    pub plmn: Plmn,
    /// 36 bits.
    pub nci: u64,
}

impl fmt::Display for Ncgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:09X}", self.plmn, self.nci)
    }
}

/// As much of the serving cell's signal as the module gives. Shown as nothing if it gives none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signal {
    pub rsrp_dbm: Option<i16>,
    pub rsrq_db: Option<i16>,
    pub sinr_db: Option<i16>,
    /// ModemManager's own measure.
    pub percent: Option<u8>,
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.rsrp_dbm.map(|value| format!("RSRP {value} dBm")),
            self.rsrq_db.map(|value| format!("RSRQ {value} dB")),
            self.sinr_db.map(|value| format!("SINR {value} dB")),
            self.percent.map(|value| format!("quality {value}%")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

/// How to check that a link is alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    /// Whom to probe when the bearer came with no P-CSCF.
    pub targets: Vec<Endpoint>,
    pub transport: Transport,
    /// The radio carries sessions, so its silence must be noticed at once.
    pub urgent: bool,
}
