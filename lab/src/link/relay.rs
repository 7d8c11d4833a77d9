//! Delay, jitter, loss and a size limit for one direction, in user space: not every kernel has netem.
//!
//! The TUN device has no offloads, so the relay sees each packet as it would be on the air.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;
use tun_rs::{DeviceBuilder, SyncDevice};

/// A second of full-sized packets at over a gigabit. Past it, packets are dropped and counted.
const MAX_IN_FLIGHT: usize = 100_000;
pub(super) const TUN_QUEUE: u32 = 50_000;

/// Lives as long as the process.
pub(super) struct Relay(Arc<Shared>);

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Treatment {
    pub delay: Duration,
    /// The most that is added to the delay of a packet.
    pub jitter: Duration,
    /// From 0 to 1.
    pub loss: f64,
    pub mtu: Option<usize>,
}

#[derive(Default, Serialize)]
pub(super) struct Counters {
    relayed: AtomicU64,
    lost: AtomicU64,
    oversized: AtomicU64,
    overflowed: AtomicU64,
}

struct Shared {
    device: SyncDevice,
    treatment: Mutex<Treatment>,
    counters: Counters,
}

struct InFlight {
    /// When it arrives, were it not for `jitter`.
    due: Instant,
    jitter: Duration,
    packet: Vec<u8>,
}

impl Relay {
    pub fn start(interface: &str) -> Result<Self> {
        let device = DeviceBuilder::new()
            .name(interface)
            .build_sync()
            .context("cannot make a TUN device: is /dev/net/tun there?")?;
        let shared = Arc::new(Shared {
            device,
            treatment: Mutex::default(),
            counters: Counters::default(),
        });
        let (departures, arrivals) = sync_channel(MAX_IN_FLIGHT / 2);
        let (reader, writer) = (shared.clone(), shared.clone());
        thread::spawn(move || reader.take_in(&departures));
        thread::spawn(move || writer.deliver(&arrivals));
        Ok(Self(shared))
    }

    pub fn set(&self, treatment: Treatment) {
        *self
            .0
            .treatment
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = treatment;
    }

    pub fn counters(&self) -> &Counters {
        &self.0.counters
    }
}

impl Shared {
    fn take_in(&self, departures: &SyncSender<InFlight>) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        while let Ok(length) = self.device.recv(&mut buffer) {
            let packet = &buffer[..length];
            if is_ipv6_multicast(packet) {
                continue;
            }
            let treatment = *self
                .treatment
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            let in_flight = InFlight {
                due: Instant::now() + treatment.delay,
                jitter: treatment.jitter.mul_f64(rand::random()),
                packet: packet.to_vec(),
            };
            let fate = if treatment.mtu.is_some_and(|mtu| length > mtu) {
                &self.counters.oversized
            } else if rand::random_bool(treatment.loss) {
                &self.counters.lost
            } else if departures.try_send(in_flight).is_err() {
                &self.counters.overflowed
            } else {
                &self.counters.relayed
            };
            fate.fetch_add(1, Relaxed);
        }
    }

    /// Only jitter lets a packet overtake another: a delay that has just become shorter does not.
    fn deliver(&self, arrivals: &Receiver<InFlight>) {
        let mut waiting = BTreeMap::<(Instant, u64), Vec<u8>>::new();
        let (mut latest, mut serial) = (Instant::now(), 0);
        loop {
            let pause = match waiting.first_entry() {
                Some(first) if first.key().0 <= Instant::now() => {
                    if let Err(error) = self.device.send(&first.remove()) {
                        tracing::warn!(%error, "the relay could not deliver a packet");
                    }
                    continue;
                }
                Some(first) => first.key().0.saturating_duration_since(Instant::now()),
                None => Duration::MAX,
            };
            if waiting.len() >= MAX_IN_FLIGHT / 2 {
                thread::sleep(pause);
                continue;
            }
            match arrivals.recv_timeout(pause) {
                Ok(next) => {
                    (latest, serial) = (latest.max(next.due), serial + 1);
                    waiting.insert((latest + next.jitter, serial), next.packet);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }
}

/// The kernel's own chatter on the TUN device; nothing forwarded is multicast.
fn is_ipv6_multicast(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == 6) && packet.get(24) == Some(&0xff)
}
