//! The user plane as sockets: where each session sends, and whether anybody receives there.

use std::{collections::BTreeMap, net::SocketAddr};

use obapp_api::SessionId;

use super::{End, Sim};
use crate::{
    control::PlaneOrder,
    user_plane::{Flow, LegId, LegSocket, SessionKey},
};

#[derive(Default)]
pub struct Plane {
    pub sockets: BTreeMap<LegId, Socket>,
    pub sessions: BTreeMap<SessionKey, Session>,
    /// What any session's counters read.
    pub packets: u64,
    /// No more sockets can be opened.
    pub exhausted: bool,
}

pub struct Socket {
    address: SocketAddr,
    connected: Option<(SessionKey, SocketAddr)>,
}

#[derive(Default)]
pub struct Session {
    pub flows: Vec<Flow>,
    sending_on: Option<LegId>,
}

impl Plane {
    pub(super) fn open(&mut self, leg: LegId, socket: &LegSocket) -> Option<SocketAddr> {
        if self.exhausted {
            return None;
        }
        let address = SocketAddr::new(socket.local, leg.0.try_into().unwrap());
        let connected = None;
        let earlier = self.sockets.insert(leg, Socket { address, connected });
        assert!(earlier.is_none(), "a leg is opened twice");
        Some(address)
    }

    pub(super) fn obey(&mut self, order: PlaneOrder) {
        match order {
            PlaneOrder::SetSession(key, flows) => {
                self.sessions.entry(key).or_default().flows = flows;
            }
            PlaneOrder::ConnectLeg(leg, key, peer) => {
                if let Some(socket) = self.sockets.get_mut(&leg) {
                    socket.connected = Some((key, peer.address));
                }
            }
            PlaneOrder::SendOn(key, leg) => self.sessions.get_mut(&key).unwrap().sending_on = leg,
            PlaneOrder::CloseLeg(leg) => _ = self.sockets.remove(&leg),
            PlaneOrder::RemoveSession(key) => _ = self.sessions.remove(&key),
            PlaneOrder::SetLinkMtu { .. } => {}
        }
    }
}

impl Sim {
    /// Whether the session's packets reach the far end, and the answers come back.
    pub fn flows(&self, end: End, id: SessionId) -> bool {
        let near = self.gateways[end].key_of(id).map(|key| (end, key));
        let far = near.and_then(|near| self.receiver(near));
        far.is_some_and(|far| self.receiver(far) == near)
    }

    pub(super) fn look_for_gaps(&mut self) {
        for (near, far) in std::mem::take(&mut self.flowing) {
            let is_open = |(end, key): (End, SessionKey)| {
                self.gateways[end].control.sessions.get(key).is_some()
            };
            if is_open(near) && is_open(far) && self.receiver(near) != Some(far) {
                let gap = format!("{near:?} to {far:?} at {:?}", self.elapsed);
                self.gaps.push(gap);
            }
        }
        for (end, gateway) in self.gateways.iter().enumerate() {
            for &key in gateway.plane.sessions.keys() {
                if let Some(far) = self.receiver((end, key)) {
                    self.flowing.insert((end, key), far);
                }
            }
        }
    }

    fn receiver(&self, (end, key): (End, SessionKey)) -> Option<(End, SessionKey)> {
        let plane = &self.gateways[end].plane;
        let near = plane.sockets.get(&plane.sessions.get(&key)?.sending_on?)?;
        let (_, to) = near.connected?;
        let far_end = self
            .owner_of(near.address.ip())
            .and(self.owner_of(to.ip()))?;
        let sockets = &self.gateways[far_end].plane.sockets;
        let far = sockets.get(&LegId(to.port().into()))?;
        let (far_key, from) = far.connected?;
        (far.address == to && from == near.address).then_some((far_end, far_key))
    }
}
