//! Session timers (RFC 4028). Each leg of a call has its own.

use std::time::{Duration, Instant};

use super::seconds;
use crate::domain::Settings;
use crate::domain::sip::header;
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request};

#[derive(Clone, Copy)]
pub struct SessionTimer {
    interval: u32,
    we_refresh: bool,
    started: Instant,
}

impl SessionTimer {
    /// For a request of ours that is not yet answered.
    pub fn proposed(settings: &Settings, now: Instant) -> Self {
        Self {
            interval: settings.session_seconds,
            we_refresh: true,
            started: now,
        }
    }

    /// Section 9: what the 2xx to `request` grants.
    pub fn grant(request: &Request, settings: &Settings, now: Instant) -> Result<Self, Refusal> {
        let asked = request.header("Session-Expires");
        let interval = match asked {
            Some(asked) => number(asked).or_refuse(400, "Session-Expires is malformed")?,
            None => settings.session_seconds,
        };
        if interval < minimum(settings) {
            let refusal = Refusal::new(422, "Session-Expires is below the server's minimum");
            return Err(refusal.with("Min-SE", minimum(settings)));
        }
        let floor = request.header("Min-SE").and_then(number).unwrap_or(0);
        let refresher = asked.and_then(|asked| header::parameter(asked, "refresher"));
        Ok(Self {
            interval: interval.min(settings.session_seconds).max(floor),
            we_refresh: !supports_timer(request) || refresher == Some("uas"),
            started: now,
        })
    }

    /// Section 7.2: follows the 2xx to a request of ours.
    pub fn accept(&mut self, response: &Message, now: Instant) {
        let granted = response.header("Session-Expires").unwrap_or_default();
        self.interval = number(granted).unwrap_or(self.interval);
        self.we_refresh = header::parameter(granted, "refresher") != Some("uas");
        self.started = now;
    }

    /// Follows a 422. `false` if that would change nothing.
    pub fn lengthen(&mut self, response: &Message) -> bool {
        let floor = response.header("Min-SE").and_then(number).unwrap_or(0);
        let longer = floor > self.interval;
        self.interval = self.interval.max(floor);
        longer
    }

    pub fn answer(self, response: Message) -> Message {
        let refresher = if self.we_refresh { "uas" } else { "uac" };
        let value = format!("{};refresher={refresher}", self.interval);
        let required = (!self.we_refresh).then_some("timer");
        let response = response.with_each("Require", required);
        response.with("Session-Expires", value)
    }

    /// The first INVITE leaves the choice of refresher to the callee.
    pub fn offer(self, request: Message, first: bool) -> Message {
        let refresher = match (first, self.we_refresh) {
            (true, _) => "",
            (false, true) => ";refresher=uac",
            (false, false) => ";refresher=uas",
        };
        request
            .with("Supported", "timer")
            .with("Session-Expires", format!("{}{refresher}", self.interval))
    }

    pub fn is_refresh_due(self, now: Instant) -> bool {
        self.we_refresh && self.age(now) >= seconds(self.interval) / 2
    }

    pub fn has_expired(self, now: Instant) -> bool {
        self.age(now) >= seconds(self.interval)
    }

    fn age(self, now: Instant) -> Duration {
        now.duration_since(self.started)
    }
}

pub fn supports_timer(request: &Request) -> bool {
    let mut supported = request.message.list("Supported");
    supported.any(|extension| extension == "timer")
}

fn minimum(settings: &Settings) -> u32 {
    settings.min_session_seconds.min(settings.session_seconds)
}

fn number(value: &str) -> Option<u32> {
    header::bare(value).parse().ok().filter(|count| *count > 0)
}
