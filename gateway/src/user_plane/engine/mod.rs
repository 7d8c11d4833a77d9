//! The state of the user plane, and the changes that `control` makes to it.

mod inbound;
mod outbound;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use tracing::{trace, warn};

use self::outbound::Batch;
use super::hold::Hold;
use super::inbox::Inbox;
use super::leg::{Connection, Leg, Ports};
use super::packet::coalesce::Coalescer;
use super::poller::{Poller, Source};
use super::table::Table;
use super::tun::{LONGEST_FRAME, Tun};
use super::{
    Counters, DropReason, Event, Flow, Heard, LegId, LegSocket, Peer, SessionKey, Settings, Share,
    TUN_NAME,
};
use crate::config::AppName;

/// More than a socket can hold, yet an end to reading from a peer that keeps sending.
const TURNS_AT_CLOSE: usize = 1024;

/// Every batch has been sent or written by the time a public method returns.
pub struct Engine {
    /// Apart from the rest, so that a packet can be borrowed while the rest changes.
    frame: Vec<u8>,
    inbox: Inbox,
    core: Core,
    poller: Arc<Poller>,
    ports: Ports,
    heard: HashMap<usize, Arc<Heard>>,
    shares: BTreeMap<(usize, AppName), Share>,
}

struct Core {
    tun: Tun,
    /// The TUN devices after the first.
    lanes: Vec<Tun>,
    table: Table,
    legs: HashMap<LegId, Leg>,
    hold: Hold,
    batch: Batch,
    coalescer: Coalescer,
    /// All but the sessions' own, which the table has.
    counters: Counters,
    events: mpsc::Sender<Event>,
}

impl Engine {
    pub fn new(
        settings: Settings,
        poller: Arc<Poller>,
        events: mpsc::Sender<Event>,
    ) -> io::Result<Self> {
        let tun = Tun::create(TUN_NAME)?;
        poller.add(&tun, Source::Lane(0))?;
        let core = Core {
            coalescer: Coalescer::new(tun.offloads()),
            tun,
            lanes: Vec::new(),
            table: Table::new(settings.lan_addresses),
            legs: HashMap::new(),
            hold: Hold::default(),
            batch: Batch::new(),
            counters: Counters::default(),
            events,
        };
        Ok(Self {
            frame: vec![0; LONGEST_FRAME],
            inbox: Inbox::new(),
            core,
            poller,
            ports: Ports::new(),
            heard: HashMap::new(),
            shares: BTreeMap::new(),
        })
    }

    /// Carries a bounded share of what the LAN has sent. It fails only if the device is gone.
    pub fn serve_lane(&mut self, lane: usize) -> io::Result<()> {
        self.core.serve_lane(lane, &mut self.frame)
    }

    pub fn lanes(&self) -> usize {
        1 + self.core.lanes.len()
    }

    pub fn add_lane(&mut self, tun: Tun) -> io::Result<()> {
        self.poller.add(&tun, Source::Lane(self.lanes()))?;
        self.core.lanes.push(tun);
        Ok(())
    }

    pub fn set_shares(&mut self, shares: BTreeMap<(usize, AppName), Share>) {
        for leg in self.core.legs.values_mut() {
            leg.take_share(&shares);
        }
        self.shares = shares;
    }

    /// Carries a bounded share of what a leg has received, and tells whether there may be more.
    pub fn serve_leg(&mut self, id: LegId) -> bool {
        self.core.serve_leg(id, &mut self.inbox)
    }

    pub fn priority(&self, id: LegId) -> u32 {
        self.core.legs.get(&id).map_or(0, |leg| leg.priority)
    }

    pub fn is_holding(&self) -> bool {
        !self.core.hold.is_empty()
    }

    pub fn expire_held(&mut self, now: Instant) {
        let packets = self.core.hold.expire(now);
        self.core.counters.dropped(DropReason::NoLeg, packets);
    }

    pub fn open_leg(&mut self, id: LegId, wanted: &LegSocket) -> io::Result<SocketAddr> {
        self.close_leg(id);
        let heard = self.heard(wanted.radio);
        let mut leg = Leg::open(wanted, &mut self.ports, heard).map_err(|error| {
            let LegSocket {
                local, interface, ..
            } = wanted;
            let why = format!("cannot open a tunnel socket at {local} on {interface}: {error}");
            io::Error::new(error.kind(), why)
        })?;
        leg.take_share(&self.shares);
        // Registering may fail, so it is done here, where the caller can be told.
        self.poller.add_muted(&leg.socket, Source::Leg(id))?;
        let local = leg.local;
        self.core.legs.insert(id, leg);
        Ok(local)
    }

    pub fn connect_leg(&mut self, id: LegId, session: SessionKey, peer: Peer) {
        let Some(leg) = self.core.legs.get_mut(&id) else {
            return;
        };
        let old = leg.connection.replace(Connection { session, peer });
        if let Err(error) = self.poller.unmute(&leg.socket, Source::Leg(id)) {
            warn!(leg = id.0, %error, "cannot receive on a tunnel socket");
        }
        if old.is_none_or(|old| old.session != session) {
            self.detach(id, old);
            self.core.table.get_or_add(session).receives_on.push(id);
        }
        self.core.release(session);
    }

    pub fn close_leg(&mut self, id: LegId) {
        if !self.core.legs.contains_key(&id) {
            return;
        }
        // The last words of either end go first. The thread reports a device that is gone.
        for lane in 0..self.lanes() {
            let _ = self.serve_lane(lane);
        }
        for _ in 0..TURNS_AT_CLOSE {
            if !self.serve_leg(id) {
                break;
            }
        }
        if let Some(leg) = self.core.legs.remove(&id) {
            self.poller.remove(&leg.socket);
            self.detach(id, leg.connection);
        }
    }

    pub fn set_session(&mut self, key: SessionKey, flows: Vec<Flow>) {
        self.core.table.set(key, flows);
    }

    pub fn send_on(&mut self, key: SessionKey, leg: Option<LegId>) {
        if let Some(session) = self.core.table.get_mut(key) {
            session.sends_on = leg;
            self.core.release(key);
        }
    }

    pub fn remove_session(&mut self, key: SessionKey) {
        let legs = self
            .core
            .table
            .get_mut(key)
            .map(|session| session.receives_on.clone());
        for leg in legs.unwrap_or_default() {
            self.close_leg(leg);
        }
        self.core.table.remove(key);
        let packets = self
            .core
            .hold
            .take(key)
            .iter()
            .map(|held| held.packets)
            .sum();
        self.core.counters.dropped(DropReason::NoLeg, packets);
    }

    pub fn set_link_mtu(&mut self, radio: usize, link_mtu: u16) {
        for leg in self.core.legs.values_mut().filter(|leg| leg.radio == radio) {
            leg.link_mtu = link_mtu;
        }
    }

    pub fn counters(&self) -> Counters {
        Counters {
            sessions: self.core.table.traffic().collect(),
            ..self.core.counters.clone()
        }
    }

    pub fn heard(&mut self, radio: usize) -> Arc<Heard> {
        Arc::clone(self.heard.entry(radio).or_default())
    }

    fn detach(&mut self, id: LegId, connection: Option<Connection>) {
        if let Some(session) = connection.and_then(|old| self.core.table.get_mut(old.session)) {
            session.receives_on.retain(|leg| *leg != id);
            session.sends_on.take_if(|leg| *leg == id);
        }
    }
}

impl Counters {
    fn dropped(&mut self, reason: DropReason, packets: u64) {
        if packets > 0 {
            trace!(reason = reason.as_str(), packets, "dropped");
            *self.drops.entry(reason).or_default() += packets;
        }
    }
}
