//! The TPV reports of gpsd's JSON protocol (gpsd_json(5)).

use serde::Deserialize;

use super::{Measurement, Position, Reading};

pub(super) const WATCH: &[u8] = b"?WATCH={\"enable\":true,\"json\":true};\n";

/// How many fixes of other receivers show that the one followed has fallen silent.
const PATIENCE: u8 = 5;

/// Follows one receiver at a time, since gpsd interleaves the reports of all that it has.
#[derive(Debug, Default)]
pub(super) struct Decoder {
    followed: Option<String>,
    passed_over: u8,
}

#[derive(Deserialize)]
#[serde(tag = "class")]
enum Message {
    #[serde(rename = "TPV")]
    Tpv(Tpv),
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct Tpv {
    #[serde(default)]
    device: String,
    mode: u8,
    time: Option<jiff::Timestamp>,
    lat: Option<f64>,
    lon: Option<f64>,
    track: Option<f64>,
    speed: Option<f64>,
    eph: Option<f64>,
    epx: Option<f64>,
    epy: Option<f64>,
}

impl Decoder {
    pub(super) fn read(&mut self, line: &[u8]) -> Reading {
        let tpv = match serde_json::from_slice(line) {
            Ok(Message::Tpv(tpv)) => tpv,
            Ok(Message::Other) => return Reading::Unrelated,
            Err(_) => return Reading::Malformed,
        };
        let reading = tpv.reading();
        let is_other = self.followed.as_ref().is_some_and(|it| *it != tpv.device);
        match reading {
            Reading::NoFix if is_other => return Reading::Unrelated,
            Reading::NoFix => self.followed = None,
            Reading::Measured(_) if is_other && self.passed_over < PATIENCE => {
                self.passed_over += 1;
                return Reading::Unrelated;
            }
            Reading::Measured(_) => (self.followed, self.passed_over) = (Some(tpv.device), 0),
            Reading::Unrelated | Reading::Malformed => {}
        }
        reading
    }
}

impl Tpv {
    fn reading(&self) -> Reading {
        if self.mode < 2 {
            return Reading::NoFix;
        }
        // gpsd reports what it has, also before the receiver has told it the date.
        let (Some(time), Some(latitude), Some(longitude)) = (self.time, self.lat, self.lon) else {
            return Reading::Unrelated;
        };
        let measurement = Position::new(latitude, longitude).map(|position| Measurement {
            time,
            position,
            heading: self.track,
            speed: self.speed,
            accuracy: self.eph.or_else(|| Some(self.epx?.hypot(self.epy?))),
        });
        let checked = measurement.and_then(Measurement::checked);
        checked.map_or(Reading::Malformed, Reading::Measured)
    }
}
