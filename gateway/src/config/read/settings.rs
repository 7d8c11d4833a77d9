//! `[location]`, `[timers]` and `[limits]`

use std::{ops::RangeInclusive, time::Duration};

use mcx_client::Endpoint;

use super::{Devices, TRACKSIDE};
use crate::config::{
    Limits, Location, LocationSource, Role, Timers,
    document::{Table, Value},
};

const GPSD_PORT: u16 = 2947;
const NMEA_BAUD_RATE: u32 = 9600;

/// Each session takes one of the user plane's UDP ports.
const MOST_SESSIONS: usize = 4096;

pub(super) fn location(
    root: &Table<'_>,
    role: Option<Role>,
    devices: &mut Devices,
) -> Option<Location> {
    if role == Some(Role::Trackside) {
        root.refuse(&["location"], TRACKSIDE);
    }
    root.or("location", Location::default(), |value| {
        let source = ["gpsd", "nmea", "baud-rate"];
        let tuning = ["max-age", "border-distance", "border-time"];
        let table = value.table(&[source, tuning].concat())?;
        let default = Location::default();
        let max_age = table.optional("max-age", |it| it.duration(span(100, 60)));
        let distance = table.optional("border-distance", |it| it.integer(0..=10_000_u32));
        let time = table.optional("border-time", |it| it.duration(span(0, 600)));
        Some(Location {
            source: Some(location_source(&table, devices)?),
            max_age: max_age.unwrap_or(default.max_age),
            border_distance: distance.map_or(default.border_distance, f64::from),
            border_time: time.unwrap_or(default.border_time),
        })
    })
}

pub(super) fn timers(value: &Value<'_>) -> Option<Timers> {
    let mut timers = Timers::default();
    let settings = [
        ("answer", &mut timers.answer, span(100, 30)),
        ("session-setup", &mut timers.session_setup, span(100, 60)),
        ("session-hold", &mut timers.session_hold, span(100, 3600)),
        ("stream-grace", &mut timers.stream_grace, span(100, 3600)),
        ("failback", &mut timers.failback, span(100, 3600)),
        (
            "transition-retry",
            &mut timers.transition_retry,
            span(100, 600),
        ),
        ("radio-silence", &mut timers.radio_silence, span(500, 600)),
        // RFC 4028 4 allows no less.
        (
            "session-expires",
            &mut timers.session_expires,
            span(90_000, 86_400),
        ),
        (
            "registration",
            &mut timers.registration,
            span(5000, 604_800),
        ),
    ];
    let table = value.table(&settings.each_ref().map(|(key, ..)| *key))?;
    for (key, timer, range) in settings {
        *timer = table
            .optional(key, |it| it.duration(range))
            .unwrap_or(*timer);
    }
    Some(timers)
}

pub(super) fn limits(root: &Table<'_>, role: Role) -> Limits {
    let default = Limits::defaults(role);
    let keys = [
        "sessions",
        "total-sessions",
        "requests-per-second",
        "request-burst",
        "events",
    ];
    let Some(table) = root.optional("limits", |it| it.table(&keys)) else {
        return default;
    };
    let total = table.optional("total-sessions", |it| it.integer(1..=MOST_SESSIONS));
    let sessions = table.optional("sessions", |value| {
        let sessions = value.integer(1..=MOST_SESSIONS)?;
        let fits = total.is_none_or(|total| sessions <= total);
        value.ensure(
            fits,
            "it is above total-sessions",
            "lower it, or raise that",
        )?;
        Some(sessions)
    });
    let sessions = sessions.unwrap_or(default.sessions);
    let rate = table.optional("requests-per-second", |it| it.integer(1..=1_000_000));
    let rate = rate.unwrap_or(default.requests_per_second);
    let burst = table.optional("request-burst", |it| it.integer(1..=2_000_000));
    let events = table.optional("events", |it| it.integer(8..=65_536));
    Limits {
        sessions,
        total_sessions: total.unwrap_or(default.total_sessions.max(sessions)),
        requests_per_second: rate,
        request_burst: burst.unwrap_or(2 * rate),
        events: events.unwrap_or(default.events),
    }
}

fn location_source(table: &Table<'_>, devices: &mut Devices) -> Option<LocationSource> {
    table.at_most_one_of(&["gpsd", "nmea"]);
    if table.has("nmea") {
        let port = table.serial_port("nmea", NMEA_BAUD_RATE, &mut devices.ports);
        return port.map(LocationSource::Nmea);
    }
    table.refuse(&["baud-rate"], "without `nmea`");
    table.require(
        "gpsd",
        "\"127.0.0.1:2947\"",
        "so is `nmea`, the other source",
    );
    table.optional("gpsd", |value| {
        value.convert("a host with an optional port", "127.0.0.1:2947", |text| {
            let endpoint = Endpoint::parse_with_default_port(text, GPSD_PORT).ok()?;
            Some(LocationSource::Gpsd(endpoint.to_string()))
        })
    })
}

fn span(least_milliseconds: u64, most_seconds: u64) -> RangeInclusive<Duration> {
    Duration::from_millis(least_milliseconds)..=Duration::from_secs(most_seconds)
}
