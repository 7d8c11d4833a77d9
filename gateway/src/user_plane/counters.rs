//! What was carried, and why the rest was not.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::SessionKey;

/// The user plane's counters at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Since the start, sessions that have ended included.
    pub total: Traffic,
    pub sessions: BTreeMap<SessionKey, Traffic>,
    /// Only the reasons that have occurred.
    pub drops: BTreeMap<DropReason, u64>,
}

/// Inner IP packets and their bytes. "Sent" is into the tunnel, "received" is out of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Traffic {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub received_packets: u64,
    pub received_bytes: u64,
}

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DropReason {
    /// No session has the packet's source and destination.
    NoSession,
    /// The session had no leg, and the packet could not be held or was held too long.
    NoLeg,
    /// Larger than the tunnel's MTU, and not to be fragmented.
    TooBig,
    /// The leg's socket had no room.
    SocketFull,
    /// The kernel would not send the datagram: no route, or the interface is down.
    SendFailed,
    /// Datagrams came faster than they were read, and the leg's socket had no room.
    ReceiveOverflow,
    /// A datagram from anyone but the leg's peer.
    Stranger,
    /// Not GRE version 0 carrying IP, or with a wrong GRE checksum.
    BadGre,
    /// A truncated or inconsistent IP packet.
    Malformed,
    /// The packet, or the one that an ICMP error quotes, has addresses outside the session.
    OutsideSession,
    /// An IPv4 source route or an IPv6 routing header.
    SourceRouted,
    /// ICMP that is meant for one link only, such as a redirect.
    LinkControl,
    /// The kernel would not take the packet for the LAN.
    DeliveryFailed,
}

impl DropReason {
    /// The name in status output and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NoSession => "no-session",
            Self::NoLeg => "no-leg",
            Self::TooBig => "too-big",
            Self::SocketFull => "socket-full",
            Self::SendFailed => "send-failed",
            Self::ReceiveOverflow => "receive-overflow",
            Self::Stranger => "stranger",
            Self::BadGre => "bad-gre",
            Self::Malformed => "malformed",
            Self::OutsideSession => "outside-session",
            Self::SourceRouted => "source-routed",
            Self::LinkControl => "link-control",
            Self::DeliveryFailed => "delivery-failed",
        }
    }
}
