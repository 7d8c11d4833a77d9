//! Carries applications' IP packets through GRE-in-UDP tunnels (RFC 8086).
//!
//! `packet` and `table` decide and do no I/O; `engine` joins them to the TUN device and the sockets.

mod counters;
mod engine;
mod heard;
mod hold;
mod inbox;
mod leg;
mod packet;
mod poller;
mod sys;
mod table;
mod throttle;
mod tun;
mod types;

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::error;

pub use self::counters::{Counters, DropReason, Traffic};
use self::engine::Engine;
pub use self::heard::Heard;
#[cfg(fuzzing)]
pub use self::packet::fuzzing;
use self::poller::{Poller, Source};
use self::tun::Tun;
pub use self::types::{Event, Flow, LegId, LegSocket, Peer, Queueing, SessionKey, Settings, Share};

/// The first TUN device, and the only one that is written to.
pub(crate) const TUN_NAME: &str = "frmcs0";
/// The most TUN devices. The kernel takes some tens of milliseconds to remove each.
pub(crate) const LANES: usize = 8;
/// Above the kernel's ephemeral ports, and kept free of masqueraded flows.
pub(crate) const TUNNEL_PORTS: RangeInclusive<u16> = 61_000..=65_535;
/// The mark by which the firewall knows a tunnel socket.
pub(crate) const TUNNEL_MARK: u32 = 0xf0;

/// How often held packets are checked for age. With none held, the thread has no timer.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// The running user plane. Dropping it stops the thread and removes the TUN device.
///
/// A change is in force when its method returns. It waits for at most one batch of packets.
/// A leg or a session that does not exist is ignored.
pub struct UserPlane {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    engine: Mutex<Engine>,
    /// Held while waiting for the engine, so that a busy thread cannot take it again and again.
    turnstile: Mutex<()>,
    poller: Arc<Poller>,
    pinged: AtomicBool,
    stopping: AtomicBool,
}

impl UserPlane {
    /// Creates the TUN device and starts the thread.
    pub fn start(settings: Settings, events: mpsc::Sender<Event>) -> io::Result<Self> {
        let poller = Arc::new(Poller::new()?);
        let shared = Arc::new(Shared {
            engine: Mutex::new(Engine::new(settings, Arc::clone(&poller), events)?),
            turnstile: Mutex::new(()),
            poller,
            pinged: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
        });
        let worker = Arc::clone(&shared);
        let thread = thread::Builder::new()
            .name("user-plane".into())
            .spawn(move || {
                if let Err(error) = worker.run() {
                    error!(%error, device = TUN_NAME, "the user plane has stopped");
                }
            })?;
        Ok(Self {
            shared,
            thread: Some(thread),
        })
    }

    /// Binds a leg's socket. Datagrams wait in it until the leg is connected.
    pub fn open_leg(&self, leg: LegId, socket: &LegSocket) -> io::Result<SocketAddr> {
        self.shared.engine().open_leg(leg, socket)
    }

    /// Starts receiving for a session, or changes the peer. A session receives on all its legs.
    pub fn connect_leg(&self, leg: LegId, session: SessionKey, peer: Peer) {
        self.shared.engine().connect_leg(leg, session, peer);
    }

    /// Delivers what the leg has received, and closes it.
    pub fn close_leg(&self, leg: LegId) {
        self.shared.engine().close_leg(leg);
    }

    /// Adds a session, or replaces its flows.
    pub fn set_session(&self, session: SessionKey, flows: Vec<Flow>) {
        self.shared.engine().set_session(session, flows);
    }

    /// Chooses the leg on which a session sends. Without a connected one, a few packets are held.
    pub fn send_on(&self, session: SessionKey, leg: Option<LegId>) {
        self.shared.engine().send_on(session, leg);
    }

    /// Ends a session, and closes the legs that are connected to it.
    pub fn remove_session(&self, session: SessionKey) {
        self.shared.engine().remove_session(session);
    }

    /// Tells the open legs of a radio that its MTU has changed.
    pub fn set_link_mtu(&self, radio: usize, link_mtu: u16) {
        self.shared.engine().set_link_mtu(radio, link_mtu);
    }

    /// Applies to open legs too. A TUN device that is no longer needed stays.
    pub fn set_queueing(&self, queueing: Queueing) -> io::Result<()> {
        self.shared.engine().set_shares(queueing.shares);
        let present = self.shared.engine().lanes();
        for lane in present..queueing.lanes.min(LANES) {
            // Packets do not wait for the kernel to make it.
            let tun = Tun::create(&lane_name(lane))?;
            self.shared.engine().add_lane(tun)?;
        }
        Ok(())
    }

    pub fn counters(&self) -> Counters {
        self.shared.engine().counters()
    }

    /// When a radio's legs last had a datagram from their peers: a sign of life.
    pub fn heard(&self, radio: usize) -> Arc<Heard> {
        self.shared.engine().heard(radio)
    }

    /// For a watchdog: tells whether the thread has answered the previous ping. It never waits.
    pub fn ping(&self) -> bool {
        let unanswered = self.shared.pinged.swap(true, Ordering::SeqCst);
        self.shared.poller.wake();
        !unanswered
    }
}

pub(crate) fn lane_name(lane: usize) -> String {
    format!("frmcs{lane}")
}

pub(crate) fn is_lane(interface: &str) -> bool {
    (0..LANES).any(|lane| interface == lane_name(lane))
}

impl Drop for UserPlane {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.shared.poller.wake();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Shared {
    /// Gives each source that is ready one turn, round after round.
    fn run(&self) -> io::Result<()> {
        let mut ready = Vec::new();
        let mut sweep_at: Option<Instant> = None;
        while !self.stopping.load(Ordering::SeqCst) {
            self.poller
                .wait(&mut ready, sweep_at.map(|_| SWEEP_INTERVAL))?;
            if ready.len() > 1 {
                let engine = self.engine();
                ready.sort_by_key(|source| match source {
                    // The lanes are in order of priority, but for the first, which takes the rest.
                    Source::Lane(0) => Reverse(u32::MAX - LANES as u32),
                    Source::Lane(lane) => Reverse(u32::MAX - *lane as u32),
                    Source::Leg(leg) => Reverse(engine.priority(*leg)),
                });
            }
            for source in &ready {
                match *source {
                    Source::Lane(lane) => self.engine().serve_lane(lane)?,
                    Source::Leg(leg) => _ = self.engine().serve_leg(leg),
                }
            }
            sweep_at = self.sweep(sweep_at);
            self.pinged.store(false, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Drops held packets that are too old, if it is time, and tells when to look again.
    fn sweep(&self, due: Option<Instant>) -> Option<Instant> {
        let mut engine = self.engine();
        let now = engine.is_holding().then(Instant::now)?;
        due.filter(|due| *due > now).or_else(|| {
            engine.expire_held(now);
            Some(now + SWEEP_INTERVAL)
        })
    }

    /// A thread that has panicked fails the watchdog's ping; it need not take its callers along.
    fn engine(&self) -> MutexGuard<'_, Engine> {
        let _turn = self
            .turnstile
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        self.engine.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
