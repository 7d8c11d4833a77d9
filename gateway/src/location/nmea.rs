//! NMEA 0183 from any talker: RMC for the fix, GST for its accuracy.

use std::str::FromStr;

use jiff::{
    civil::{Date, Time},
    tz::Offset,
};

use super::{Measurement, Position, Reading};

const METRES_A_SECOND_PER_KNOT: f64 = 1852.0 / 3600.0;

/// GST usually follows RMC, so the estimate at hand is that of the fix before.
const ACCURACY_LASTS_SECONDS: i64 = 2;

#[derive(Debug, Default)]
pub(super) struct Decoder {
    accuracy: Option<(Time, f64)>,
}

impl Decoder {
    pub(super) fn read(&mut self, line: &[u8]) -> Reading {
        self.sentence(line).unwrap_or(Reading::Malformed)
    }

    fn sentence(&mut self, line: &[u8]) -> Option<Reading> {
        let fields: Vec<_> = verified(line)?.split(',').collect();
        let (address, fields) = fields.split_first()?;
        match address.split_at_checked(2) {
            // Garmin's own PGRMC is not an RMC from the talker PG.
            _ if address.starts_with('P') => Some(Reading::Unrelated),
            Some((_, "RMC")) => self.rmc(fields),
            Some((_, "GST")) => self.gst(fields),
            _ => Some(Reading::Unrelated),
        }
    }

    fn rmc(&self, fields: &[&str]) -> Option<Reading> {
        let ([time, status, lat, north, lon, east, knots, course, date], rest) =
            fields.split_first_chunk()?;
        // The mode of NMEA 2.3: not valid, typed in by hand, or simulated.
        let unmeasured = matches!(rest.get(2), Some(&("N" | "M" | "S")));
        match *status {
            "A" if !unmeasured => {}
            "A" | "V" => return Some(Reading::NoFix),
            _ => return None,
        }
        let time = time_of_day(time)?;
        let (day, month, year) = pairs(date)?;
        let date = Date::new(2000 + i16::from(year), month, day).ok()?;
        let is_recent = |(at, _): &(Time, f64)| {
            (0..=ACCURACY_LASTS_SECONDS).contains(&time.duration_since(*at).as_secs())
        };
        let measurement = Measurement {
            time: Offset::UTC.to_timestamp(date.to_datetime(time)).ok()?,
            position: Position::new(
                degrees(lat, north, ["N", "S"])?,
                degrees(lon, east, ["E", "W"])?,
            )?,
            heading: optional(course)?,
            speed: optional(knots)?.map(|knots| knots * METRES_A_SECOND_PER_KNOT),
            accuracy: self.accuracy.filter(is_recent).map(|(_, metres)| metres),
        };
        measurement.checked().map(Reading::Measured)
    }

    fn gst(&mut self, fields: &[&str]) -> Option<Reading> {
        let [time, _, _, _, _, north_error, east_error] = fields.first_chunk()?;
        self.accuracy = match optional(north_error)?.zip(optional(east_error)?) {
            Some((north, east)) => Some((time_of_day(time)?, north.hypot(east))),
            None => None,
        };
        Some(Reading::Unrelated)
    }
}

/// What lies between `$` and `*`, if the checksum agrees.
fn verified(line: &[u8]) -> Option<&str> {
    // A receiver may send binary messages between its sentences.
    let start = line.iter().rposition(|byte| *byte == b'$')? + 1;
    let (body, checksum) = str::from_utf8(&line[start..]).ok()?.split_once('*')?;
    let computed = body.bytes().fold(0, |sum, byte| sum ^ byte);
    (checksum.len() == 2 && u8::from_str_radix(checksum, 16) == Ok(computed)).then_some(body)
}

/// `hhmmss` with an optional fraction.
fn time_of_day(text: &str) -> Option<Time> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (hour, minute, second) = pairs(whole)?;
    let nanoseconds = unsigned(&format!("{fraction:0<9.9}"))?;
    // A leap second has no timestamp of its own.
    let second = if second == 60 { 59 } else { second };
    Time::new(hour, minute, second, nanoseconds).ok()
}

fn pairs(text: &str) -> Option<(i8, i8, i8)> {
    let pair = |start| unsigned(text.get(start..start + 2)?);
    (text.len() == 6).then_some((pair(0)?, pair(2)?, pair(4)?))
}

/// `dddmm.mmmm` and its hemisphere.
fn degrees(text: &str, side: &str, [positive, negative]: [&str; 2]) -> Option<f64> {
    let value: f64 = unsigned(text)?;
    let (whole, minutes) = ((value / 100.0).trunc(), value % 100.0);
    let sign = if side == negative { -1.0 } else { 1.0 };
    (minutes < 60.0 && [positive, negative].contains(&side))
        .then_some(sign * (whole + minutes / 60.0))
}

/// `Some(None)` for an empty field, `None` for a malformed one.
fn optional(text: &str) -> Option<Option<f64>> {
    match text {
        "" => Some(None),
        _ => unsigned(text).map(Some),
    }
}

/// Unlike `parse`, takes no sign, exponent, `inf` or `NaN`.
fn unsigned<T: FromStr>(text: &str) -> Option<T> {
    let plain = text.bytes().all(|it| it.is_ascii_digit() || it == b'.');
    text.parse().ok().filter(|_| plain)
}
