mod borders;
mod receivers;
mod subscriptions;

use std::time::Duration;

use jiff::Timestamp;

use super::*;

const NOON: i64 = 1_800_000_000;

/// Fixes near the point where the equator meets the prime meridian.
struct Journey(Instant);

impl Journey {
    fn new() -> Self {
        Self(Instant::now())
    }

    fn at(&self, second: u64) -> Instant {
        self.0 + Duration::from_secs(second)
    }

    fn fix(&self, second: u64, metres_east: f64) -> Fix {
        let measurement = Measurement {
            time: Timestamp::from_second(NOON + second as i64).unwrap(),
            position: Position::new(0.0, degrees(metres_east)).unwrap(),
            heading: None,
            speed: None,
            accuracy: None,
        };
        let at = self.at(second);
        Fix { measurement, at }
    }
}

fn degrees(metres: f64) -> f64 {
    metres / 111_195.0
}
