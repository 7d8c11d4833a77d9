//! Moves the train along straight lines. Over a few kilometres the earth is flat enough.

use std::collections::VecDeque;
use std::time::Instant;

/// Longitude and latitude in degrees, in the order of GeoJSON.
pub type Point = [f64; 2];

/// Along a meridian.
pub const METRES_PER_DEGREE: f64 = 111_195.0;

pub struct Train {
    pub at: Point,
    /// Degrees from north.
    pub heading: f64,
    /// Metres a second.
    pub speed: f64,
    ahead: VecDeque<Point>,
    moved_at: Instant,
}

impl Train {
    pub fn standing(at: Point, now: Instant) -> Self {
        Self {
            at,
            heading: 0.0,
            speed: 0.0,
            ahead: VecDeque::new(),
            moved_at: now,
        }
    }

    pub fn drive(&mut self, route: VecDeque<Point>, speed: f64) {
        (self.ahead, self.speed) = (route, speed);
    }

    pub fn advance(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.moved_at, now);
        let mut metres = self.speed * elapsed.as_secs_f64();
        while let Some(&next) = self.ahead.front() {
            let [east, north] = [next[0] - self.at[0], next[1] - self.at[1]];
            let across = east * self.at[1].to_radians().cos();
            let distance = across.hypot(north) * METRES_PER_DEGREE;
            self.heading = across.atan2(north).to_degrees().rem_euclid(360.0);
            if metres < distance {
                let share = metres / distance;
                self.at = [self.at[0] + east * share, self.at[1] + north * share];
                return;
            }
            metres -= distance;
            self.at = next;
            self.ahead.pop_front();
        }
        self.speed = 0.0;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_train_turns_at_each_point_and_stops_at_the_last() {
        let start = Instant::now();
        let mut train = Train::standing([0.0, 60.001], start);
        train.drive([[0.0, 60.0], [0.004, 60.0]].into(), 111.195);

        train.advance(start + Duration::from_secs(2));
        assert!((train.at[0] - 0.002).abs() < 1e-9, "{:?}", train.at);
        assert_eq!((train.at[1], train.heading), (60.0, 90.0));

        train.advance(start + Duration::from_secs(9));
        assert_eq!((train.at, train.speed), ([0.004, 60.0], 0.0));
    }
}
