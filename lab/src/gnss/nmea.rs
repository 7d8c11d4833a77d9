//! The sentences of one fix: GGA, GST and RMC.

use jiff::Timestamp;

use super::route::Train;

const KNOTS_PER_METRE_A_SECOND: f64 = 3600.0 / 1852.0;

/// Its estimated error is 3 m north and 4 m east.
pub fn fix(time: Timestamp, train: &Train) -> String {
    let (clock, date) = clock_and_date(time);
    let [longitude, latitude] = train.at;
    let latitude = angle(latitude, 2, ['N', 'S']);
    let longitude = angle(longitude, 3, ['E', 'W']);
    let (knots, heading) = (train.speed * KNOTS_PER_METRE_A_SECOND, train.heading);
    framed(&[
        format!("GPGGA,{clock},{latitude},{longitude},1,09,0.9,400.0,M,48.0,M,,"),
        format!("GPGST,{clock},2.0,4.0,3.0,90.0,3.0,4.0,6.0"),
        format!("GPRMC,{clock},A,{latitude},{longitude},{knots:.2},{heading:.1},{date},,,A"),
    ])
}

pub fn no_fix(time: Timestamp) -> String {
    let (clock, date) = clock_and_date(time);
    framed(&[
        format!("GPGGA,{clock},,,,,0,00,99.9,,,,,,"),
        format!("GPRMC,{clock},V,,,,,,,{date},,,N"),
    ])
}

fn clock_and_date(time: Timestamp) -> (String, String) {
    let hundredths = time.subsec_millisecond() / 10;
    let clock = format!("{}.{hundredths:02}", time.strftime("%H%M%S"));
    (clock, time.strftime("%d%m%y").to_string())
}

/// `ddmm.mmmmm,N`, rounded as a whole so that the minutes never reach 60.
fn angle(degrees: f64, width: usize, [positive, negative]: [char; 2]) -> String {
    let steps = (degrees.abs() * 60e5).round() as u64;
    let (minutes, fraction) = (steps / 100_000, steps % 100_000);
    let side = if degrees < 0.0 { negative } else { positive };
    let (whole, minutes) = (minutes / 60, minutes % 60);
    format!("{whole:0width$}{minutes:02}.{fraction:05},{side}")
}

fn framed(bodies: &[String]) -> String {
    let frame = |body: &String| {
        let checksum = body.bytes().fold(0, |sum, byte| sum ^ byte);
        format!("${body}*{checksum:02X}\r\n")
    };
    bodies.iter().map(frame).collect()
}
