//! The limits that keep one application, or one host, from locking out another.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use obapp_api::{ApiError, ErrorCause};
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use super::{Limits, lock};
use crate::control::api::CertificateNames;

/// Twice what can be configured, to leave room for certificates that are being replaced.
const MAX_APPLICATIONS: usize = 512;
/// From this many connections in all, each application gets only its reserve.
const CROWD: usize = 512;
const RESERVED_CONNECTIONS: usize = 4;
/// The bytes of half-received bodies that one application may hold.
const BODY_BUDGET: usize = 2 << 20;

/// Everybody who has shown a valid certificate, by its names.
pub(super) struct Applications {
    limits: Mutex<Limits>,
    known: Mutex<HashMap<CertificateNames, Arc<Allowance>>>,
}

/// One connection of an application. It counts against the limit until it is dropped.
pub(super) struct Peer {
    pub names: CertificateNames,
    allowance: Arc<Allowance>,
}

impl Applications {
    pub fn new(limits: &Limits) -> Self {
        Self {
            limits: Mutex::new(limits.clone()),
            known: Mutex::default(),
        }
    }

    pub fn set_rate(&self, limits: &Limits) {
        *lock(&self.limits) = limits.clone();
        for allowance in lock(&self.known).values() {
            let mut bucket = lock(&allowance.requests);
            bucket.per_second = limits.requests_per_second.into();
            bucket.burst = limits.request_burst.into();
        }
    }

    pub fn connect(&self, names: CertificateNames) -> Result<Peer, ApiError> {
        let limits = lock(&self.limits).clone();
        let connections = |allowance: &Arc<Allowance>| Arc::strong_count(allowance) - 1;
        let now = Instant::now();
        let mut known = lock(&self.known);
        // Forgetting a bucket that is not full would let a reconnection refill it.
        known.retain(|_, allowance| {
            connections(allowance) > 0 || !lock(&allowance.requests).is_full(now)
        });
        if known.len() >= MAX_APPLICATIONS && !known.contains_key(&names) {
            return Err(too_many(format!(
                "the limit of {MAX_APPLICATIONS} connected applications is reached: try again later"
            )));
        }
        let limit = match known.values().map(connections).sum() {
            ..CROWD => limits.connections,
            _ => limits.connections.min(RESERVED_CONNECTIONS),
        };
        let allowance = known.entry(names.clone()).or_insert_with(|| {
            let bucket = Bucket::new(
                limits.requests_per_second.into(),
                limits.request_burst.into(),
                now,
            );
            Arc::new(Allowance {
                requests: Mutex::new(bucket),
                bodies: Semaphore::new(BODY_BUDGET),
            })
        });
        if connections(allowance) >= limit {
            return Err(too_many(format!(
                "{names} has reached its limit of {limit} connections: close or reuse one"
            )));
        }
        Ok(Peer {
            names,
            allowance: allowance.clone(),
        })
    }
}

impl Peer {
    pub fn admit_request(&self) -> Result<(), ApiError> {
        let mut bucket = lock(&self.allowance.requests);
        if bucket.take(Instant::now()) {
            return Ok(());
        }
        let Bucket {
            per_second, burst, ..
        } = *bucket;
        Err(too_many(format!(
            "the limit is {per_second} requests a second, in bursts of up to {burst}: slow down"
        )))
    }

    pub fn admit_bytes(&self, count: usize) -> Result<SemaphorePermit<'_>, ApiError> {
        let count = count.try_into().unwrap_or(u32::MAX);
        self.allowance.bodies.try_acquire_many(count).map_err(|_| {
            too_many("the limit for unfinished bodies is 2 MiB: finish those under way".into())
        })
    }
}

/// Connections that have not shown a certificate yet.
///
/// When there are too many, a new one displaces the oldest of the host that has the most. Refusing
/// it would let stalled handshakes lock everybody out.
pub(super) struct Handshakes {
    limit: usize,
    pending: Arc<Mutex<Pending>>,
}

/// A place among the [`Handshakes`], given up when it is dropped.
pub(super) struct Handshake {
    number: u64,
    pending: Weak<Mutex<Pending>>,
    displaced: oneshot::Receiver<()>,
}

impl Handshakes {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            pending: Arc::default(),
        }
    }

    pub fn begin(&self, host: IpAddr) -> Handshake {
        let mut pending = lock(&self.pending);
        if pending.by_age.len() >= self.limit {
            pending.displace_one();
        }
        let (sender, displaced) = oneshot::channel();
        pending.count += 1;
        let number = pending.count;
        pending.by_age.insert(number, (host, sender));
        Handshake {
            number,
            pending: Arc::downgrade(&self.pending),
            displaced,
        }
    }
}

impl Handshake {
    pub async fn displaced(&mut self) {
        let _ = (&mut self.displaced).await;
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        if let Some(pending) = self.pending.upgrade() {
            lock(&pending).by_age.remove(&self.number);
        }
    }
}

/// Warnings that anybody on the LAN can cause: ten at once, then one in five seconds.
pub(super) struct LogThrottle(Mutex<(Bucket, u64)>);

impl LogThrottle {
    pub fn new() -> Self {
        Self(Mutex::new((Bucket::new(0.2, 10.0, Instant::now()), 0)))
    }

    pub fn warn(&self, from: Option<SocketAddr>, what: &str, cause: &dyn Display) {
        if let Some(suppressed) = self.pass(Instant::now()) {
            let from = from.map(tracing::field::display);
            tracing::warn!(from, %cause, suppressed, "{what}");
        }
    }

    /// If this one may be logged, how many before it were not.
    fn pass(&self, now: Instant) -> Option<u64> {
        let (bucket, suppressed) = &mut *lock(&self.0);
        if bucket.take(now) {
            return Some(std::mem::take(suppressed));
        }
        *suppressed += 1;
        None
    }
}

struct Allowance {
    requests: Mutex<Bucket>,
    bodies: Semaphore,
}

#[derive(Default)]
struct Pending {
    count: u64,
    by_age: BTreeMap<u64, (IpAddr, oneshot::Sender<()>)>,
}

impl Pending {
    fn displace_one(&mut self) {
        let mut per_host = HashMap::<IpAddr, usize>::new();
        for (host, _) in self.by_age.values() {
            *per_host.entry(*host).or_default() += 1;
        }
        let most = per_host.values().max();
        let oldest = self
            .by_age
            .iter()
            .find(|(_, (host, _))| per_host.get(host) == most);
        if let Some((&number, _)) = oldest {
            self.by_age.remove(&number);
        }
    }
}

struct Bucket {
    per_second: f64,
    burst: f64,
    tokens: f64,
    filled_at: Instant,
}

impl Bucket {
    fn new(per_second: f64, burst: f64, now: Instant) -> Self {
        Self {
            per_second,
            burst,
            tokens: burst,
            filled_at: now,
        }
    }

    fn take(&mut self, now: Instant) -> bool {
        let tokens = self.level(now);
        let granted = tokens >= 1.0;
        if granted {
            (self.tokens, self.filled_at) = (tokens - 1.0, now);
        }
        granted
    }

    fn is_full(&self, now: Instant) -> bool {
        self.level(now) >= self.burst
    }

    fn level(&self, now: Instant) -> f64 {
        let gained = now.duration_since(self.filled_at).as_secs_f64() * self.per_second;
        (self.tokens + gained).min(self.burst)
    }
}

fn too_many(detail: String) -> ApiError {
    ApiError::new(ErrorCause::TooManyRequests, detail)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    #[test]
    fn bucket_gives_its_burst_and_then_its_rate() {
        let start = Instant::now();
        let mut bucket = Bucket::new(200.0, 400.0, start);
        let mut granted = |seconds| {
            (0..1000)
                .filter(|_| bucket.take(start + Duration::from_secs(seconds)))
                .count()
        };
        assert_eq!([granted(0), granted(1), granted(60)], [400, 200, 400]);
    }

    #[test]
    fn throttle_counts_what_it_leaves_out() {
        let (throttle, now) = (LogThrottle::new(), Instant::now());
        assert_eq!((0..25).filter_map(|_| throttle.pass(now)).count(), 10);
        assert_eq!(throttle.pass(now + Duration::from_secs(6)), Some(15));
    }

    #[test]
    fn the_host_with_most_handshakes_loses_its_oldest() {
        let handshakes = Handshakes::new(3);
        let mut begun = [1, 2, 2, 2, 3].map(|host| handshakes.begin([10, 0, 0, host].into()));
        let displaced = begun
            .each_mut()
            .map(|handshake| handshake.displaced.try_recv() == Err(TryRecvError::Closed));
        assert_eq!(displaced, [false, true, true, false, false]);
        drop(begun);
        assert!(lock(&handshakes.pending).by_age.is_empty());
    }

    #[test]
    fn a_crowd_leaves_each_application_its_reserve() {
        let applications = Applications::new(&Limits::default());
        let connect_all = |number: usize| -> Vec<Peer> {
            let names = CertificateNames::new([format!("app{number}")]);
            std::iter::from_fn(|| applications.connect(names.clone()).ok()).collect()
        };
        let peers: Vec<_> = (0..=MAX_APPLICATIONS).map(connect_all).collect();
        let counts =
            [0, 7, 8, MAX_APPLICATIONS - 1, MAX_APPLICATIONS].map(|number| peers[number].len());
        assert_eq!(counts, [64, 64, 4, 4, 0]);
        drop(peers);
        assert_eq!(connect_all(MAX_APPLICATIONS).len(), 64);
    }

    #[test]
    fn unfinished_bodies_share_one_budget() {
        let applications = Applications::new(&Limits::default());
        let [first, second, other] = ["a", "a", "b"]
            .map(|name| applications.connect(CertificateNames::new([name])).unwrap());
        let held = first.admit_bytes(BODY_BUDGET).unwrap();
        assert_eq!(second.admit_bytes(1).unwrap_err().status, 429);
        assert!(other.admit_bytes(1).is_ok());
        drop(held);
        assert!(second.admit_bytes(1).is_ok());
    }
}
