//! One beat for all periodic work. Waking up costs more than most of that work, so an idle gateway
//! wakes once for all of it, however many applications and radios it has.

use std::{
    pin::Pin,
    sync::LazyLock,
    time::{Duration, Instant},
};

use hyper::rt::{Sleep, Timer};
use hyper_util::rt::TokioTimer;
use tokio::time::{Interval, MissedTickBehavior, interval_at};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The next beat of this period: later than now, by no more than the period.
pub fn next(period: Duration) -> Instant {
    let origin = *ORIGIN;
    last_beat(origin, period, Instant::now() + period)
}

/// Ticks on each beat of this period, and leaves out those that it has missed.
pub fn every(period: Duration) -> Interval {
    let mut beats = interval_at(next(period).into(), period);
    beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
    beats
}

/// For hyper's pings: brings each deadline forward to a beat of this period.
pub struct OnTheBeat(pub Duration);

impl Timer for OnTheBeat {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        TokioTimer::new().sleep_until(last_beat(*ORIGIN, self.0, deadline))
    }
}

fn last_beat(origin: Instant, period: Duration, by: Instant) -> Instant {
    let since = by.saturating_duration_since(origin).as_nanos();
    let past = since.checked_rem(period.as_nanos()).unwrap_or(0);
    by - Duration::from_nanos(past as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deadlines_within_one_period_fall_on_the_same_beat() {
        let (origin, ms) = (Instant::now(), Duration::from_millis);
        for (by, beat) in [(4999, 0), (5000, 5000), (5001, 5000), (14_999, 10_000)] {
            let found = last_beat(origin, ms(5000), origin + ms(by));
            assert_eq!(found, origin + ms(beat));
        }
        assert_eq!(last_beat(origin, ms(0), origin + ms(7)), origin + ms(7));
    }
}
