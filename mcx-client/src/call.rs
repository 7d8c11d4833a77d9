//! The vocabulary of IP connectivity calls (TS 24.282 clause 20).

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::{FunctionalAlias, McdataId};

/// Names a call. Unique within the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(u64);

impl CallId {
    /// An ID that has not been used.
    pub fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An outgoing call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offer {
    /// Whom to call.
    pub target: Target,
    /// The active alias that the callee is shown.
    pub own_alias: Option<FunctionalAlias>,
    /// The requested priority (FIS 3.3.2.1.13).
    pub priority: u32,
    /// Where this end sends and receives GRE-in-UDP.
    pub media: SocketAddr,
    /// The MTU of the link that `media` is on, for the far end to keep to.
    pub link_mtu: Option<u16>,
    /// Lets the far gateway recognise a session that moves to a new call.
    pub mark: Option<SessionMark>,
}

impl Offer {
    /// An offer that shows no alias and carries no mark.
    pub fn new(target: Target, priority: u32, media: SocketAddr) -> Self {
        Self {
            target,
            own_alias: None,
            priority,
            media,
            link_mtu: None,
            mark: None,
        }
    }
}

/// The callee.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// This user.
    User(McdataId),
    /// Whoever holds this alias.
    Alias(FunctionalAlias),
}

impl Target {
    /// The SIP URI.
    pub fn as_str(&self) -> &str {
        match self {
            Self::User(user) => user.as_str(),
            Self::Alias(alias) => alias.as_str(),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Identifies a session across the calls that carry it. An extension of this
/// project: other implementations ignore it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct SessionMark {
    /// The same in each call of the session.
    pub id: String,
    /// Rises with each new call of the session.
    pub leg: u32,
    /// Names one run of the calling gateway.
    pub instance: String,
}

impl SessionMark {
    /// The mark of call number `leg` in the session `id` of this `instance`.
    pub fn new(id: impl Into<String>, leg: u32, instance: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            leg,
            instance: instance.into(),
        }
    }
}

/// The acceptance of an incoming call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// Where this end sends and receives GRE-in-UDP.
    pub media: SocketAddr,
    /// The MTU of the link that `media` is on, for the far end to keep to.
    pub link_mtu: Option<u16>,
    /// What the caller's application talks to. FIS 2.1.3.1.14 wants at least one.
    pub addresses: Addresses,
    /// The active alias that the caller is shown.
    pub own_alias: Option<FunctionalAlias>,
}

impl Answer {
    /// An answer that shows no alias.
    pub fn new(media: SocketAddr, addresses: Addresses) -> Self {
        Self {
            media,
            link_mtu: None,
            addresses,
            own_alias: None,
        }
    }
}

/// The addresses of FIS 2.1.3.1.15.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Addresses {
    /// The far host, for host to host.
    pub data_host_v4: Option<Ipv4Addr>,
    /// The far host, for host to host.
    pub data_host_v6: Option<Ipv6Addr>,
    /// The far network's name server, for host to network.
    pub dns_v4: Option<Ipv4Addr>,
    /// The far network's name server, for host to network.
    pub dns_v6: Option<Ipv6Addr>,
}

/// The far end of the tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediaPeer {
    /// Where it receives.
    pub address: SocketAddr,
    /// The port that it sends from.
    pub source_port: u16,
    /// The MTU of its link, if it has said.
    pub link_mtu: Option<u16>,
}

impl MediaPeer {
    /// A peer that sends from the port on which it receives, and names no MTU.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            source_port: address.port(),
            link_mtu: None,
        }
    }
}

/// What is known of the other user.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Party {
    /// The functional alias that they present.
    pub alias: Option<FunctionalAlias>,
    /// Their MCData ID.
    pub mcdata_id: Option<McdataId>,
    /// The URI that the SIP core asserts.
    pub subscriber: Option<String>,
}

/// Why an incoming call is not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// The user said no (603).
    Declined,
    /// The user is not there (480).
    NotReachable,
    /// The user did not answer in time (408).
    NoAnswer,
    /// The caller may not call this user (403).
    NotAllowed,
    /// There is no room for another call (486).
    Busy,
    /// The offered media cannot be used (488).
    BadMedia,
}

/// Why an outgoing call did not come about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallFailure {
    /// The class of the cause.
    pub kind: FailureKind,
    /// The SIP status, if a response was the cause.
    pub status: Option<u16>,
    /// The cause in words, with the server's warning if it gave one.
    pub detail: String,
    /// How long the server wants to be left alone, if it said so. At most an hour.
    pub retry_after: Option<Duration>,
}

impl CallFailure {
    /// A failure that no response caused.
    pub fn new(kind: FailureKind, detail: impl Into<String>) -> Self {
        Self {
            kind,
            status: None,
            detail: detail.into(),
            retry_after: None,
        }
    }
}

/// The class of a [`CallFailure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    /// The callee said no, or is busy.
    Declined,
    /// The callee is unknown, absent or silent, or nobody holds the alias.
    NotReachable,
    /// The server or the callee forbids the call.
    NotAllowed,
    /// The path, the SIP core or the server failed. Another attempt may succeed.
    Network,
}

/// How a call ended, when this end did not hang up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallEnd {
    /// The far end or the server released it.
    Released,
    /// The caller gave up before it was accepted.
    Cancelled,
    /// It broke, for this reason, although neither user ended it.
    Lost(String),
}
