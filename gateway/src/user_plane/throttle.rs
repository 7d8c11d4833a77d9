//! A rate limit that needs no timer.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Throttle {
    /// When all that has been allowed so far is paid for.
    clear_at: Option<Instant>,
}

impl Throttle {
    /// Allows one per `interval` on average, and `burst` at once.
    pub fn allows(&mut self, now: Instant, interval: Duration, burst: u32) -> bool {
        let clear_at = self.clear_at.map_or(now, |at| at.max(now)) + interval;
        let allowed = clear_at <= now + interval * burst;
        if allowed {
            self.clear_at = Some(clear_at);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_one_per_interval() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut throttle = Throttle::default();
        let mut allowed = |at| {
            (0..10)
                .filter(|_| throttle.allows(start + second * at, second, 3))
                .count()
        };
        assert_eq!(
            [allowed(0), allowed(1), allowed(1), allowed(60)],
            [3, 1, 0, 3]
        );
    }
}
