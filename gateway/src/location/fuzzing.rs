//! The check of the fuzz target `gnss`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use super::{Measurement, Reading, gpsd, nmea};

/// No line from a receiver or from gpsd gives a position off the earth, or a value that JSON
/// cannot carry.
pub fn gnss(sent: &[u8]) {
    let (mut nmea, mut gpsd) = (nmea::Decoder::default(), gpsd::Decoder::default());
    for line in sent.split(|byte| *byte == b'\n') {
        // With a true checksum, the damage reaches the fields.
        let checksum = line.iter().fold(0, |sum, byte| sum ^ byte);
        let sentence = [b"$", line, format!("*{checksum:02X}").as_bytes()].concat();
        for reading in [nmea.read(line), nmea.read(&sentence), gpsd.read(line)] {
            if let Reading::Measured(measurement) = reading {
                is_sound(measurement);
            }
        }
    }
}

fn is_sound(it: Measurement) {
    assert!(it.position.latitude.abs() <= 90.0 && it.position.longitude.abs() <= 180.0);
    assert!(it.heading.is_none_or(|heading| heading <= 360.0));
    for value in [it.heading, it.speed, it.accuracy].into_iter().flatten() {
        assert!(value.is_finite() && value >= 0.0);
    }
}

#[test]
fn damaged_sentences() {
    frmcs_mutations::run("gnss", gnss).unwrap();
}
