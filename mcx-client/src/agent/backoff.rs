//! Pauses between attempts.

use std::time::Duration;

use crate::sip::Message;

/// A server cannot put a client off for longer than this.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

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
        match retry_after {
            Some(asked) => pause.max(
                asked
                    .min(LONGEST_RETRY_AFTER)
                    .mul_f64(rand::random_range(1.0..=1.2)),
            ),
            None => pause,
        }
    }

    /// `first`, doubled for each failure so far, up to `last`.
    pub fn scale(&self, first: Duration, last: Duration) -> Duration {
        first.saturating_mul(1 << self.failures.min(20)).min(last)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

pub fn retry_after(response: &Message) -> Option<Duration> {
    let seconds = response.headers.seconds("Retry-After")?;
    Some(Duration::from_secs(seconds.into()).min(LONGEST_RETRY_AFTER))
}
