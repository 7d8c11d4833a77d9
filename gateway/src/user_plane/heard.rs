//! A radio's latest sign of life, which nobody has to poll for.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// When a radio's legs last had a datagram from their peers.
#[derive(Debug)]
pub struct Heard {
    origin: Instant,
    /// Since `origin`. Zero until the first datagram.
    nanoseconds: AtomicU64,
}

impl Heard {
    pub fn note(&self, now: Instant) {
        let since = now.saturating_duration_since(self.origin).as_nanos() as u64;
        self.nanoseconds.store(since.max(1), Ordering::Relaxed);
    }

    pub fn last(&self) -> Option<Instant> {
        let since = self.nanoseconds.load(Ordering::Relaxed);
        (since > 0).then(|| self.origin + Duration::from_nanos(since))
    }
}

impl Default for Heard {
    fn default() -> Self {
        Self {
            origin: Instant::now(),
            nanoseconds: AtomicU64::new(0),
        }
    }
}
