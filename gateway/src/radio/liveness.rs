//! Notices a link that looks right but carries nothing.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::{Fuse, FusedFuture, FutureExt, join_all};
use futures_util::stream::FuturesUnordered;
use mcx_client::{Endpoint, Path, Transport};
use tokio::sync::watch;
use tokio::time::{sleep_until, timeout};

use super::probe::probe;
use super::shared::{Shared, Timing};
use super::{Link, Watch};

/// The most addresses that are probed at once, after a miss.
const MAX_TARGETS: usize = 4;
/// Fewer lost probes than this never mean silence, even if the gateway itself was held up.
const MIN_MISSES: u32 = 3;

/// Keeps `silent` in the status true to the link.
pub async fn run(shared: &Shared, mut silences: watch::Receiver<Duration>) {
    let mut status = shared.status.subscribe();
    let mut watch = shared.watch.clone();
    let current = || {
        let link = shared.status.borrow().link.clone()?;
        Some(Subject::new(link, shared.watch.borrow().as_ref()?))
    };
    loop {
        let (subject, silence) = (current(), *silences.borrow_and_update());
        let superseded = async {
            while current() == subject {
                tokio::select! {
                    _ = status.changed() => {}
                    Ok(()) = watch.changed() => {}
                    Ok(()) = silences.changed() => return,
                }
            }
        };
        match &subject {
            Some(subject) => tokio::select! {
                () = check(shared, subject, silence) => {}
                () = superseded => {}
            },
            None => superseded.await,
        }
    }
}

/// When to probe and when to give up. Pure: the time comes in.
#[derive(Debug)]
pub struct Pace {
    silence: Duration,
    timing: Timing,
    last_life: Option<Instant>,
    misses: Option<Misses>,
}

#[derive(Clone, Copy, Debug)]
struct Misses {
    first: Instant,
    last: Instant,
    count: u32,
}

impl Pace {
    pub fn new(silence: Duration, timing: Timing) -> Self {
        Self {
            silence,
            timing,
            last_life: None,
            misses: None,
        }
    }

    pub fn life(&mut self, at: Instant) {
        self.last_life = self.last_life.max(Some(at));
        self.misses = None;
    }

    /// Whether a probe is due. If so it is counted as missed until `life` is called.
    pub fn take_probe(&mut self, now: Instant, urgent: bool) -> bool {
        if now < self.next_probe(now, urgent) {
            return false;
        }
        let misses = self.misses.get_or_insert(Misses {
            first: now,
            last: now,
            count: 0,
        });
        misses.last = now;
        misses.count = misses.count.saturating_add(1);
        true
    }

    pub fn is_silent(&self, now: Instant, urgent: bool) -> bool {
        let (_, _, patience) = self.times(urgent);
        self.misses
            .is_some_and(|misses| misses.count > MIN_MISSES && now - misses.first >= patience)
    }

    /// When to look again. Tunnel traffic wakes nobody, so after a miss it is looked for.
    pub fn next_look(&self, now: Instant, urgent: bool) -> Instant {
        let (_, retry, _) = self.times(urgent);
        let probe = self.next_probe(now, urgent);
        self.misses.map_or(probe, |_| probe.min(now + retry / 2))
    }

    fn next_probe(&self, now: Instant, urgent: bool) -> Instant {
        let (interval, retry, _) = self.times(urgent);
        match (self.misses, self.last_life) {
            (Some(misses), _) => misses.last + retry,
            (None, Some(life)) => life + interval,
            (None, None) => now,
        }
    }

    /// From life to the next probe, between missed probes, and from the first of them to silence.
    fn times(&self, urgent: bool) -> (Duration, Duration, Duration) {
        if urgent {
            (self.silence / 3, self.silence / 6, self.silence * 2 / 3)
        } else {
            let patience = self.timing.idle_silence.max(self.silence);
            (self.timing.idle_probe, patience / 5, patience)
        }
    }
}

/// What is being checked. When it changes, the check starts again.
#[derive(PartialEq)]
struct Subject {
    link: Link,
    endpoints: Vec<Endpoint>,
    transport: Transport,
}

impl Subject {
    fn new(link: Link, watch: &Watch) -> Self {
        let discovered: Vec<Endpoint> = link
            .pcscf
            .iter()
            .filter(|pcscf| {
                link.addresses
                    .iter()
                    .any(|own| own.is_ipv6() == pcscf.is_ipv6())
            })
            .map(|pcscf| SocketAddr::new(*pcscf, watch.transport.default_port()).into())
            .collect();
        let endpoints = if discovered.is_empty() {
            watch.targets.clone()
        } else {
            discovered
        };
        Self {
            link,
            endpoints,
            transport: watch.transport,
        }
    }

    /// The addresses to probe; `None` if there are none because the DNS is silent.
    async fn resolve(&self, limit: Duration) -> Option<Vec<SocketAddr>> {
        let mut path = Path::new(
            Some(self.link.interface.clone()),
            self.link.addresses.clone(),
        );
        path.dns.clone_from(&self.link.dns);
        let lookups = self
            .endpoints
            .iter()
            .map(|endpoint| timeout(limit, path.resolve(endpoint)));
        let (mut found, mut unanswered) = (Vec::new(), false);
        for outcome in join_all(lookups).await {
            match outcome.map_err(io::Error::from).flatten() {
                Ok(addresses) => found.extend(addresses),
                Err(error) => unanswered |= error.kind() == io::ErrorKind::TimedOut,
            }
        }
        found.truncate(MAX_TARGETS);
        (!found.is_empty() || !unanswered).then_some(found)
    }
}

async fn check(shared: &Shared, subject: &Subject, silence: Duration) {
    let settings = &shared.settings;
    let limit = silence * 2;
    let ask = |target| async move {
        let point_to_point = shared.point_to_point.load(Ordering::Relaxed);
        let answer = timeout(
            limit,
            probe(&subject.link, target, subject.transport, point_to_point),
        );
        matches!(answer.await, Ok(true)).then_some(target)
    };
    let mut watch = shared.watch.clone();
    let mut pace = Pace::new(silence, shared.timing);
    let mut heard = settings.heard.last();
    // The one that answered last comes first.
    let mut targets: Vec<SocketAddr> = Vec::new();
    // Bounded by the pace and by `limit`.
    let mut probes = FuturesUnordered::new();
    let mut lookup = Box::pin(Fuse::terminated());
    let mut alive = false;
    loop {
        let (now, urgent) = (Instant::now(), shared.is_urgent());
        let heard_before = std::mem::replace(&mut heard, settings.heard.last());
        let answered = std::mem::take(&mut alive).then_some(now);
        if let Some(at) = answered.or(heard.filter(|_| heard != heard_before)) {
            pace.life(at);
            shared.update(|status| status.silent = false);
        }
        let missed = pace.misses.is_some();
        if pace.take_probe(now, urgent) {
            let count = if missed { MAX_TARGETS } else { 1 };
            probes.extend(targets.iter().copied().take(count).map(ask));
            // The P-CSCF may have moved. A DNS answer is no life: a router may give it from cache.
            if lookup.is_terminated() && (targets.is_empty() || pace.is_silent(now, urgent)) {
                lookup.set(subject.resolve(limit).fuse());
            }
        }
        if pace.is_silent(now, urgent) {
            shared.update(|status| status.silent = true);
        }
        tokio::select! {
            biased;
            Some(answer) = probes.next() => {
                if let Some(target) = answer {
                    targets.sort_by_key(|other| *other != target);
                    alive = true;
                }
            }
            found = &mut lookup => match found {
                // With nobody to ask, nothing can be held against the link.
                Some(found) if found.is_empty() => alive = targets.is_empty(),
                Some(found) => {
                    if targets.is_empty() {
                        probes.extend(found.first().copied().map(ask));
                    }
                    targets = found;
                }
                None => {}
            },
            Ok(()) = watch.changed() => {}
            () = sleep_until(pace.next_look(now, urgent).into()) => {}
        }
    }
}
