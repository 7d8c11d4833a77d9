//! Where the train is (FIS 3.2). [`start`] does the I/O; [`Subscriptions`] and [`Borders`] are
//! machines with no clock.

mod area;
mod borders;
mod freshness;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gpsd;
mod nmea;
mod reader;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use area::{Area, Position};
pub use borders::Borders;
pub use reader::{Locator, Status, start};
pub use subscriptions::{Refusal, Subscriptions};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fix {
    pub measurement: Measurement,
    /// `measurement.time` on the gateway's monotonic clock. A fix's age is judged by this, since
    /// the gateway's wall clock may be wrong.
    pub at: Instant,
}

/// What the receiver reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measurement {
    /// When it measured (FIS 3.2.2.1.7).
    pub time: jiff::Timestamp,
    pub position: Position,
    /// Degrees from true north.
    pub heading: Option<f64>,
    /// Metres a second.
    pub speed: Option<f64>,
    /// The estimated horizontal error, in metres.
    pub accuracy: Option<f64>,
}

/// What one line from the receiver says.
#[derive(Debug, PartialEq)]
enum Reading {
    Measured(Measurement),
    NoFix,
    Unrelated,
    Malformed,
}

impl Measurement {
    fn checked(self) -> Option<Self> {
        let within = |value: Option<f64>, most| value.is_none_or(|it| (0.0..=most).contains(&it));
        let sound = within(self.heading, 360.0)
            && within(self.speed, f64::MAX)
            && within(self.accuracy, f64::MAX);
        sound.then_some(self)
    }
}
