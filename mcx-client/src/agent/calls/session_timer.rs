//! Session timers (RFC 4028).

use std::time::Duration;

use crate::CallId;
use crate::agent::context::{Context, Timer};
use crate::sip::{Message, Request, header, random_token};

/// The least interval that the RFC allows, in seconds.
const SHORTEST: u32 = 90;
const MAX_LENGTHENINGS: u8 = 4;

pub struct SessionTimer {
    /// In seconds.
    interval: u32,
    /// The largest Min-SE of a 422.
    minimum: Option<u32>,
    lengthenings: u8,
    /// `None` until that has been agreed.
    we_refresh: Option<bool>,
}

impl SessionTimer {
    pub fn new(cx: &Context) -> Self {
        Self {
            interval: configured(cx),
            minimum: None,
            lengthenings: 0,
            we_refresh: None,
        }
    }

    /// Adds the timer to a request of ours (7.1, 7.4).
    pub fn propose(&self, request: Request) -> Request {
        let refresher = match self.we_refresh {
            None => "",
            Some(true) => ";refresher=uac",
            Some(false) => ";refresher=uas",
        };
        request
            .with("Supported", "timer")
            .with(
                "Session-Expires",
                format_args!("{}{refresher}", self.interval),
            )
            .with_some("Min-SE", self.minimum)
    }

    /// Follows a 422, and says whether to ask again (7.3).
    pub fn lengthen(&mut self, response: &Message) -> bool {
        let minimum = response.headers.seconds("Min-SE");
        let longer =
            minimum.filter(|least| *least > self.interval && self.lengthenings < MAX_LENGTHENINGS);
        if let Some(least) = longer {
            (self.interval, self.minimum) = (least, longer);
            self.lengthenings += 1;
        }
        longer.is_some()
    }

    /// A 2xx to our request (7.2). If the peer has no timer we refresh alone, which still finds a dead dialog.
    pub fn on_accepted(&mut self, cx: &mut Context, call: CallId, response: &Message) {
        let granted = response.headers.seconds("Session-Expires");
        self.interval = granted
            .filter(|granted| *granted > 0)
            .unwrap_or(self.interval);
        self.lengthenings = 0;
        self.restart(cx, call, !names_refresher(response, "uas"));
    }

    /// The 422 for a request whose interval is too short (clause 9).
    pub fn check(cx: &Context, request: &Message) -> Result<(), Message> {
        let least = shortest(cx);
        let too_short = request
            .headers
            .seconds("Session-Expires")
            .is_some_and(|asked| asked < least);
        if too_short && supports_timer(request) {
            return Err(Message::response(request, 422, &random_token()).with("Min-SE", least));
        }
        Ok(())
    }

    /// Adds the timer to our 2xx (clause 9).
    pub fn accept(
        &mut self,
        cx: &mut Context,
        call: CallId,
        request: &Message,
        response: &mut Message,
    ) {
        let least = request
            .headers
            .seconds("Min-SE")
            .unwrap_or(0)
            .max(shortest(cx));
        self.interval = request
            .headers
            .seconds("Session-Expires")
            .unwrap_or(self.interval)
            .max(least);
        let peer_refreshes = supports_timer(request) && names_refresher(request, "uac");
        if supports_timer(request) {
            response.headers.push("Require", "timer");
        }
        let refresher = if peer_refreshes { "uac" } else { "uas" };
        response.headers.push(
            "Session-Expires",
            format_args!("{};refresher={refresher}", self.interval),
        );
        self.restart(cx, call, !peer_refreshes);
    }

    // Clause 10
    fn restart(&mut self, cx: &mut Context, call: CallId, we_refresh: bool) {
        self.we_refresh = Some(we_refresh);
        let mut lifetime = Duration::from_secs(self.interval.into());
        if we_refresh {
            cx.set_renewal(Timer::SessionRefresh(call), self.interval);
        } else {
            cx.schedule.clear(&Timer::SessionRefresh(call));
            lifetime -= (lifetime / 3).min(Duration::from_secs(32));
        }
        cx.set_timer(Timer::SessionExpiry(call), lifetime);
    }
}

fn configured(cx: &Context) -> u32 {
    cx.timers()
        .session_expires
        .as_secs()
        .try_into()
        .unwrap_or(u32::MAX)
        .max(1)
}

fn shortest(cx: &Context) -> u32 {
    configured(cx).min(SHORTEST)
}

fn supports_timer(request: &Message) -> bool {
    request.headers.lists("Supported", "timer") || request.headers.lists("Require", "timer")
}

fn names_refresher(message: &Message, role: &str) -> bool {
    let value = message.headers.get("Session-Expires").unwrap_or_default();
    header::parameter(value, "refresher").is_some_and(|named| named.eq_ignore_ascii_case(role))
}
