//! What the gateway needs of a 5G module, however it is driven.

use std::net::IpAddr;
use std::time::Duration;

use mcx_client::Secret;
use tokio::sync::Notify;

use super::{Ncgi, Signal};
use crate::config::Plmn;

/// For a selection or a scan, which search every band.
pub const SEARCH_TIME: Duration = Duration::from_secs(180);
/// For a PDU session: the module asks five times, 16 s apart (TS 24.501 10.3, T3580).
pub const SESSION_TIME: Duration = Duration::from_secs(90);

/// Each method may be dropped half-way; the next `observe` finds out what came of it.
pub trait Modem {
    async fn observe(&mut self) -> Result<State, Fault>;
    async fn unlock(&mut self, pin: &Secret) -> Result<(), Fault>;
    async fn set_radio(&mut self, on: bool) -> Result<(), Fault>;
    /// `None` leaves the choice to the module.
    async fn select(&mut self, plmn: Option<Plmn>) -> Result<(), Fault>;
    /// The networks in range that are not forbidden.
    async fn scan(&mut self) -> Result<Vec<Plmn>, Fault>;
    /// Sets up the configured bearer, in place of any other.
    async fn connect(&mut self) -> Result<(), Fault>;
    async fn disconnect(&mut self) -> Result<(), Fault>;
    async fn reset(&mut self) -> Result<(), Fault>;
}

/// How far a module has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// Starting, or failed.
    NotReady(String),
    NoWorkingSim(String),
    PinWanted {
        attempts: Option<u32>,
    },
    /// Wants a code that the gateway never has, such as the PUK.
    Barred(String),
    RadioOff,
    Unregistered {
        search: Search,
        manual: bool,
    },
    Registered(Service),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    Searching,
    Stopped,
    Denied,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    pub plmn: Plmn,
    pub cell: Option<Ncgi>,
    pub signal: Signal,
    /// `None` also if there is a bearer, but not the configured one. `Err` says why it is useless.
    pub bearer: Option<Result<Bearer, String>>,
}

/// The IP settings of a PDU session.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bearer {
    pub addresses: Vec<IpAddr>,
    pub gateways: Vec<IpAddr>,
    pub dns: Vec<IpAddr>,
    pub pcscf: Vec<IpAddr>,
    pub mtu: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The module is not there, so neither is its bearer.
    #[error("{0}")]
    Gone(String),
    /// The module does not answer; its bearer may still work.
    #[error("{0}")]
    Mute(String),
    /// ModemManager does not answer, which is no fault of the module.
    #[error("{0}")]
    NoManager(String),
    #[error("{0}")]
    Refused(String),
    #[error("the SIM refused the PIN")]
    WrongPin,
}

/// What a module says unasked, even while a command is under way.
#[derive(Debug, Default)]
pub struct Alerts {
    /// The bearer no longer carries traffic.
    pub lost: Notify,
    /// Something else deserves a look.
    pub changed: Notify,
}

impl Bearer {
    /// Drops the placeholders that modules give for what they lack, and puts IPv6 first.
    pub fn checked(mut self) -> Result<Self, String> {
        const IPV4_MIN_MTU: u16 = 576;
        self.addresses.retain(|address| match address {
            IpAddr::V4(_) => true,
            // An interface identifier alone: the prefix would come in a router advertisement.
            IpAddr::V6(address) => !address.is_unicast_link_local() && address.segments()[0] != 0,
        });
        for list in [
            &mut self.addresses,
            &mut self.gateways,
            &mut self.dns,
            &mut self.pcscf,
        ] {
            let mut seen = Vec::new();
            list.retain(|address| {
                let repeated = seen.contains(address);
                seen.push(*address);
                !(repeated
                    || address.is_unspecified()
                    || address.is_multicast()
                    || address.is_loopback())
            });
            list.sort_by_key(IpAddr::is_ipv4);
        }
        self.mtu = self.mtu.filter(|mtu| *mtu >= IPV4_MIN_MTU);
        if self.addresses.is_empty() {
            return Err("the PDU session has no usable address".into());
        }
        Ok(self)
    }

    /// Both families share one interface, so the smallest MTU counts.
    pub fn limit_mtu(&mut self, mtu: Option<u16>) {
        self.mtu = self
            .mtu
            .into_iter()
            .chain(mtu)
            .filter(|mtu| *mtu != 0)
            .min();
    }
}
