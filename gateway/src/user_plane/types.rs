//! The plain data in which `control` describes sessions and legs.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::config::AppName;

/// Names a session for as long as it lasts, whichever leg carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionKey(pub u64);

/// Names one tunnel socket, which belongs to one SIP dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId(pub u64);

/// What the user plane must know from the start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The gateway's own LAN addresses, which no tunnel may reach or pose as.
    pub lan_addresses: Vec<IpNet>,
}

/// Where a leg's socket is bound, and how its datagrams are marked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LegSocket {
    pub application: AppName,
    /// The radio's position in the configuration.
    pub radio: usize,
    pub interface: String,
    pub local: IpAddr,
    pub link_mtu: u16,
    pub dscp: u8,
    /// Of legs that are ready at once, the one with the larger number is read first.
    pub priority: u32,
}

/// Where packets wait, before the user plane and after it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Queueing {
    /// How many TUN devices there must be. Each has a queue of its own.
    pub lanes: usize,
    /// By radio and application, for the radios whose queue the gateway holds.
    pub shares: BTreeMap<(usize, AppName), Share>,
}

/// What each leg of an application gets of a radio's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    /// The traffic-control handle of the application's class.
    pub class: u32,
    /// About how many bytes the leg may have waiting.
    pub backlog: usize,
    /// The most bytes in a send of several datagrams.
    pub batch: usize,
}

/// The far end of a leg, as its SDP gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Where datagrams go.
    pub address: SocketAddr,
    /// The port from which the far end sends.
    pub source_port: u16,
    /// The MTU of its link, if it has said.
    pub link_mtu: Option<u16>,
}

/// The packets of one address family that a session carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Between our application at `local` and one far host, which it knows as `remote`.
    Host {
        local: IpAddr,
        remote: IpAddr,
        /// The destination written on the wire. `None` learns it from what arrives.
        far: Option<IpAddr>,
    },
    /// From our application at `local` to any host of a far network.
    ToNetwork { local: IpAddr, prefixes: Vec<IpNet> },
    /// From one far host, known here as `remote`, to any host of our network.
    FromNetwork {
        prefixes: Vec<IpNet>,
        remote: IpAddr,
    },
}

/// What the user plane tells `control`. When the queue is full the event is left out, and the
/// next packet repeats it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A packet is being held for a session that has no leg. At most once a second.
    Wanted(SessionKey),
}
