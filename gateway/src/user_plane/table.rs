//! The sessions: which one a packet belongs to, and what its addresses become.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::packet::{Ends, Packet};
use super::throttle::Throttle;
use super::{DropReason, Flow, LegId, SessionKey, Traffic};

pub struct Table {
    sessions: HashMap<SessionKey, Session>,
    /// Oldest first. Only sessions of one application to networks share a selector for long.
    index: HashMap<Selector, Vec<SessionKey>>,
    lan_addresses: Vec<IpNet>,
}

#[derive(Default)]
pub struct Session {
    flows: Vec<Carried>,
    pub sends_on: Option<LegId>,
    pub receives_on: Vec<LegId>,
    pub traffic: Traffic,
    pub icmp_errors: Throttle,
    pub wanted_events: Throttle,
}

/// Where a packet from the LAN goes.
#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    pub session: SessionKey,
    pub leg: Option<LegId>,
    /// Its addresses inside the tunnel.
    pub wire: Ends,
}

struct Carried {
    flow: Flow,
    /// The source that the far end last wrote.
    learned: Option<IpAddr>,
}

/// The addresses that a flow fixes exactly.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Selector {
    Both { local: IpAddr, remote: IpAddr },
    Local(IpAddr),
    Remote(IpAddr),
}

impl Table {
    pub fn new(lan_addresses: Vec<IpNet>) -> Self {
        Self {
            sessions: HashMap::new(),
            index: HashMap::new(),
            lan_addresses,
        }
    }

    /// Adds a session or replaces its flows. One that stays the same keeps what it has learned.
    pub fn set(&mut self, key: SessionKey, flows: Vec<Flow>) {
        self.unindex(key);
        let session = self.sessions.entry(key).or_default();
        let old = std::mem::take(&mut session.flows);
        for flow in flows.into_iter().filter(Flow::is_of_one_family) {
            self.index.entry(flow.selector()).or_default().push(key);
            let learned = old
                .iter()
                .find(|old| old.flow == flow)
                .and_then(|old| old.learned);
            session.flows.push(Carried { flow, learned });
        }
    }

    pub fn remove(&mut self, key: SessionKey) {
        self.unindex(key);
        self.sessions.remove(&key);
    }

    pub fn get_mut(&mut self, key: SessionKey) -> Option<&mut Session> {
        self.sessions.get_mut(&key)
    }

    /// The session, which carries nothing if its flows have not been set yet.
    pub fn get_or_add(&mut self, key: SessionKey) -> &mut Session {
        self.sessions.entry(key).or_default()
    }

    pub fn traffic(&self) -> impl Iterator<Item = (SessionKey, Traffic)> {
        self.sessions
            .iter()
            .map(|(key, session)| (*key, session.traffic))
    }

    /// Finds the session of a packet from the LAN: a host before a network, a longer prefix
    /// before a shorter one, and then the newest.
    pub fn route(&self, packet: &Packet) -> Result<Route, DropReason> {
        let ends = packet.ends();
        let Ends {
            source: local,
            destination: remote,
        } = ends;
        if packet.header_ends().destination != remote {
            return Err(DropReason::NoSession);
        }
        [
            Selector::Both { local, remote },
            Selector::Local(local),
            Selector::Remote(remote),
        ]
        .iter()
        .find_map(|selector| {
            let keys = self.index.get(selector)?.iter();
            keys.filter_map(|key| Some((*key, self.sessions.get(key)?)))
                .flat_map(|(key, session)| {
                    session.flows.iter().filter_map(move |carried| {
                        let (prefix_length, wire) = carried.outbound(ends)?;
                        Some((
                            prefix_length,
                            Route {
                                session: key,
                                leg: session.sends_on,
                                wire,
                            },
                        ))
                    })
                })
                .max_by_key(|(prefix_length, _)| *prefix_length)
        })
        .map(|(_, route)| route)
        .ok_or(DropReason::NoSession)
    }

    /// The addresses that a packet from the session's tunnel has on the LAN. Whatever the far end
    /// wrote, they are the session's own.
    pub fn admit(&mut self, key: SessionKey, packet: &Packet) -> Result<Ends, DropReason> {
        let wire = packet.ends();
        let session = self.sessions.get_mut(&key).ok_or(DropReason::NoSession)?;
        for carried in &mut session.flows {
            let Some(ends) = carried.flow.inbound(wire) else {
                continue;
            };
            let allowed = match carried.flow {
                Flow::Host { .. } => true,
                // However wide its prefixes, a network cannot pose as a neighbour on the LAN or as
                // the remote of another session.
                Flow::ToNetwork { local, .. } => {
                    !self
                        .lan_addresses
                        .iter()
                        .any(|lan| lan.contains(&ends.source))
                        && !self.index.contains_key(&Selector::Both {
                            local,
                            remote: ends.source,
                        })
                }
                Flow::FromNetwork { .. } => !self
                    .lan_addresses
                    .iter()
                    .any(|own| own.addr() == ends.destination),
            };
            if allowed {
                if !packet.is_icmp_error() {
                    carried.learned = Some(wire.source);
                }
                return Ok(ends);
            }
        }
        Err(DropReason::OutsideSession)
    }

    fn unindex(&mut self, key: SessionKey) {
        let flows = self
            .sessions
            .get(&key)
            .into_iter()
            .flat_map(|session| &session.flows);
        for selector in flows.map(|carried| carried.flow.selector()) {
            if let Some(keys) = self.index.get_mut(&selector) {
                keys.retain(|other| *other != key);
                if keys.is_empty() {
                    self.index.remove(&selector);
                }
            }
        }
    }
}

impl Carried {
    /// How closely the flow matches a packet from the LAN, and the packet's addresses on the wire.
    fn outbound(&self, ends: Ends) -> Option<(u8, Ends)> {
        let (prefix_length, far) = match &self.flow {
            Flow::Host { local, remote, far }
                if (*local, *remote) == (ends.source, ends.destination) =>
            {
                (u8::MAX, far.or(self.learned))
            }
            Flow::ToNetwork { local, prefixes } if *local == ends.source => {
                (longest_match(prefixes, ends.destination)?, None)
            }
            Flow::FromNetwork { prefixes, remote } if *remote == ends.destination => {
                (longest_match(prefixes, ends.source)?, self.learned)
            }
            _ => return None,
        };
        Some((
            prefix_length,
            Ends {
                destination: far.unwrap_or(ends.destination),
                ..ends
            },
        ))
    }
}

impl Flow {
    fn selector(&self) -> Selector {
        match *self {
            Self::Host { local, remote, .. } => Selector::Both { local, remote },
            Self::ToNetwork { local, .. } => Selector::Local(local),
            Self::FromNetwork { remote, .. } => Selector::Remote(remote),
        }
    }

    /// A prefix of the other family is harmless: it matches no packet of the flow.
    fn is_of_one_family(&self) -> bool {
        let Self::Host { local, remote, far } = self else {
            return true;
        };
        far.iter()
            .chain([remote])
            .all(|other| other.is_ipv4() == local.is_ipv4())
    }

    fn inbound(&self, wire: Ends) -> Option<Ends> {
        let (source, destination) = match self {
            Self::Host { local, remote, .. } => (*remote, *local),
            Self::ToNetwork { local, prefixes } => {
                longest_match(prefixes, wire.source)?;
                (wire.source, *local)
            }
            Self::FromNetwork { prefixes, remote } => {
                longest_match(prefixes, wire.destination)?;
                (*remote, wire.destination)
            }
        };
        let same_family = |address: IpAddr| address.is_ipv4() == wire.source.is_ipv4();
        (same_family(source) && same_family(destination)).then_some(Ends {
            source,
            destination,
        })
    }
}

/// A network is its routable unicast addresses only.
fn longest_match(prefixes: &[IpNet], address: IpAddr) -> Option<u8> {
    let on_link = match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    if on_link || address.is_multicast() || address.is_loopback() || address.is_unspecified() {
        return None;
    }
    prefixes
        .iter()
        .filter(|prefix| prefix.contains(&address))
        .map(IpNet::prefix_len)
        .max()
}

#[cfg(test)]
#[path = "table_tests.rs"]
mod tests;
