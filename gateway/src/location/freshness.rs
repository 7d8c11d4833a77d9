//! Places the receiver's times on the gateway's monotonic clock.

use std::time::{Duration, Instant};

use jiff::Timestamp;

/// The receiver's clock may run slower than ours by one part in this many.
const DRIFT: u32 = 100;

/// Arrival says little about age: a receiver may repeat its last fix, and a stalled gpsd delivers
/// a backlog. So a fix is as old as its own time says, counted from the promptest one so far.
#[derive(Debug, Default)]
pub(super) struct Freshness {
    last_time: Option<Timestamp>,
    last: Option<Placed>,
}

#[derive(Clone, Copy, Debug)]
struct Placed {
    arrived: Instant,
    age: Duration,
}

impl Freshness {
    /// When a fix that arrives `now` was measured. `None` for a repeat.
    pub(super) fn place(&mut self, time: Timestamp, now: Instant) -> Option<Instant> {
        let step = self.last_time.replace(time).map(|t| time.duration_since(t));
        if step.is_some_and(|step| step.is_zero()) {
            return None;
        }
        // A step back is a receiver that has corrected its clock: start afresh.
        let step = step.and_then(|step| Duration::try_from(step).ok());
        let age = self.last.zip(step).map_or(Duration::ZERO, |(last, step)| {
            let waited = now.saturating_duration_since(last.arrived);
            (last.age + waited - waited / DRIFT).saturating_sub(step)
        });
        self.last = Some(Placed { arrived: now, age });
        now.checked_sub(age)
    }

    /// A new connection has no backlog.
    pub(super) fn reconnected(&mut self) {
        self.last = None;
    }
}
