//! Pauses between attempts.

use std::time::Duration;

use crate::sip::Message;

/// A server cannot put a client off for longer than this.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// The least time over which clients return to a server that has put them all off at once.
const SPREAD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// The pause after one more failure: it doubles from `first` to `last`, and is cut by up to
    /// half at random, so that the trains which a server lost together do not return together.
    pub fn next(
        &mut self,
        first: Duration,
        last: Duration,
        retry_after: Option<Duration>,
    ) -> Duration {
        let pause = self
            .scale(first, last)
            .mul_f64(rand::random_range(0.5..=1.0));
        self.failures = self.failures.saturating_add(1);
        retry_after.map_or(pause, |asked| pause.max(scattered_after(asked)))
    }

    /// `first`, doubled for each failure so far, up to `last`.
    pub fn scale(&self, first: Duration, last: Duration) -> Duration {
        first.saturating_mul(1 << self.failures.min(20)).min(last)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

/// A pause of at least `least`, for a moment that a server has chosen for all its clients alike.
pub fn scattered_after(least: Duration) -> Duration {
    let least = least.min(LONGEST_RETRY_AFTER);
    least + SPREAD.max(least / 5).mul_f64(rand::random())
}

pub fn retry_after(response: &Message) -> Option<Duration> {
    let seconds = response.headers.seconds("Retry-After")?;
    Some(Duration::from_secs(seconds.into()).min(LONGEST_RETRY_AFTER))
}
