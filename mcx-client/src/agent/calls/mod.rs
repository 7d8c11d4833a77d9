//! IP connectivity calls (TS 24.282 clause 20): the table of them, and their end.

mod doubtful;
mod incoming;
mod outgoing;
mod session;
mod session_timer;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::context::{Context, IPCON_SERVICE, IPCON_TAG, Purpose, Timer, service_tag};
use crate::sip::{Dialog, Ending, Message, NoResponse, Outcome, Request, RequestKey, header};
use crate::{CallEnd, CallFailure, CallId, Event, FailureKind, Rejection};
use incoming::Ringing;
use outgoing::Calling;
use session::Session;
pub use session::refusal;

/// Twice the sessions of a large trackside application, each of which may be moving to a new call.
const MAX_CALLS: usize = 16 * 1024;
/// How long a call may go unanswered, as Timer C of RFC 3261 allows.
const RINGING_TIME: Duration = Duration::from_secs(180);
// TS 24.282 20.2.1
const FAILURE_REASON: &str = "FAILURE_CAUSE;cause=1;text=\"Media bearer or QoS lost\"";

#[derive(Default)]
pub struct Calls {
    calling: HashMap<CallId, Calling>,
    /// Refused, but not yet reported.
    doubtful: HashMap<CallId, CallFailure>,
    ringing: HashMap<CallId, Ringing>,
    ringing_by_invite: HashMap<RequestKey, CallId>,
    sessions: HashMap<CallId, Session>,
    sessions_by_tag: HashMap<String, CallId>,
    /// Whether the client is registered, without which a P-CSCF passes nothing on.
    reachable: bool,
    /// BYEs that wait for a registration. When it is full, the oldest is left to the session timer.
    farewells: VecDeque<Request>,
}

impl Calls {
    /// Ends a call in whatever state it is. No event follows.
    pub fn hang_up(&mut self, cx: &mut Context, call: CallId, ending: Ending) {
        if let Some(calling) = self.calling.remove(&call) {
            calling.cancel(cx, call, ending);
        } else if self.doubtful.remove(&call).is_some() {
            cx.schedule.clear(&Timer::CallSetup(call));
        } else if let Some(session) = self.sessions.get_mut(&call) {
            // RFC 3261 clause 15: the callee's BYE waits for the ACK.
            if !session.defer_hang_up(ending) {
                self.release(cx, call, ending);
            }
        } else {
            let rejection = if ending == Ending::Release {
                Rejection::Declined
            } else {
                Rejection::NotReachable
            };
            self.reject(cx, call, rejection, "");
        }
    }

    pub fn abandon_all(&mut self, cx: &mut Context) {
        for call in self
            .calling
            .keys()
            .chain(self.doubtful.keys())
            .chain(self.ringing.keys())
            .copied()
            .collect::<Vec<_>>()
        {
            self.hang_up(cx, call, Ending::Failure);
        }
        for call in self.sessions.keys().copied().collect::<Vec<_>>() {
            self.release(cx, call, Ending::Failure);
        }
    }

    /// A request within a dialog, other than an ACK.
    pub fn on_request(&mut self, cx: &mut Context, key: &RequestKey, request: &Message) {
        let Some((call, session)) = self.session_of(request) else {
            return cx.reply(key, request, 481);
        };
        if !session.dialog.in_order(request) {
            return cx.reply(key, request, 500);
        }
        if request.method() == "BYE" {
            cx.reply(key, request, 200);
            return self.end(cx, call, cause_of_bye(request));
        }
        // Only a peer that has the 200 can send this, so its ACK is lost or late.
        match session.confirm(cx, call) {
            Some(ending) => {
                cx.reply(key, request, 481);
                self.release(cx, call, ending);
            }
            None => session.on_refresh(cx, call, key, request),
        }
    }

    pub fn on_ack(&mut self, cx: &mut Context, key: &RequestKey, ack: &Message) {
        if let Some((call, session)) = self.session_of(ack)
            && let Some(ending) = session.on_ack(cx, call, key, ack)
        {
            self.release(cx, call, ending);
        }
    }

    pub fn on_refresh_outcome(
        &mut self,
        cx: &mut Context,
        call: CallId,
        outcome: &Outcome<Purpose>,
    ) {
        if let Some(session) = self.sessions.get_mut(&call)
            && let Err(why) = session.on_refreshed(cx, call, outcome)
        {
            self.end(cx, call, CallEnd::Lost(why));
        }
    }

    pub fn on_bye_outcome(&mut self, cx: &mut Context, outcome: Outcome<Purpose>) {
        if matches!(outcome.result, Err(NoResponse::FlowLost)) {
            self.send_or_hold(cx, outcome.request);
        }
    }

    pub fn on_setup_timeout(&mut self, cx: &mut Context, call: CallId) {
        if let Some(calling) = self.calling.remove(&call) {
            calling.cancel(cx, call, Ending::Release);
            cx.emit(Event::Failed {
                call,
                failure: CallFailure::new(FailureKind::NotReachable, "no answer"),
            });
        } else if let Some(failure) = self.doubtful.remove(&call) {
            cx.emit(Event::Failed { call, failure });
        } else if self.ringing.contains_key(&call) {
            self.reject(cx, call, Rejection::NoAnswer, "");
            cx.emit(Event::Ended {
                call,
                end: CallEnd::Lost("neither accepted nor rejected in time".into()),
            });
        } else {
            self.lose(cx, call, "no ACK came");
        }
    }

    pub fn on_refresh_due(&mut self, cx: &mut Context, call: CallId) {
        if let Some(session) = self.sessions.get_mut(&call).filter(|_| self.reachable) {
            session.refresh(cx, call);
        }
    }

    pub fn on_expiry(&mut self, cx: &mut Context, call: CallId) {
        self.lose(cx, call, "the session timer expired");
    }

    /// Sends the BYEs that waited, and has every dialog tell its peer the new Contact.
    pub fn on_registered(&mut self, cx: &mut Context) {
        self.reachable = true;
        for bye in std::mem::take(&mut self.farewells) {
            cx.send(bye, Purpose::Bye);
        }
        // The pause spares the calls that their owner replaces at once; the steps spare the server.
        let mut pause = cx.timers().t1 * 4;
        for call in self.sessions.keys() {
            cx.set_timer(Timer::SessionRefresh(*call), pause);
            pause += Duration::from_millis(2);
        }
    }

    pub fn on_unregistered(&mut self) {
        self.reachable = false;
    }

    /// Refuses the calls that ring, while their responses can still be sent.
    pub fn on_flow_closing(&mut self, cx: &mut Context) {
        self.on_unregistered();
        for call in self.ringing.keys().copied().collect::<Vec<_>>() {
            self.reject(cx, call, Rejection::NotReachable, "");
            cx.emit(Event::Ended {
                call,
                end: CallEnd::Lost(NoResponse::FlowLost.to_string()),
            });
        }
    }

    fn is_full(&self) -> bool {
        self.calling.len() + self.doubtful.len() + self.ringing.len() + self.sessions.len()
            >= MAX_CALLS
    }

    fn establish(&mut self, call: CallId, session: Session) {
        self.sessions_by_tag
            .insert(session.dialog.local_tag().into(), call);
        self.sessions.insert(call, session);
    }

    fn session_of(&mut self, request: &Message) -> Option<(CallId, &mut Session)> {
        let call = *self.sessions_by_tag.get(request.tag("To")?)?;
        let session = self.sessions.get_mut(&call)?;
        session.dialog.contains(request).then_some((call, session))
    }

    /// The peer knows that the call is over.
    fn end(&mut self, cx: &mut Context, call: CallId, end: CallEnd) {
        if self
            .remove(cx, call)
            .is_some_and(|session| session.hung_up.is_none())
        {
            cx.emit(Event::Ended { call, end });
        }
    }

    /// Neither the peer nor the user knows it yet.
    fn lose(&mut self, cx: &mut Context, call: CallId, why: &str) {
        if self
            .sessions
            .get(&call)
            .is_some_and(|session| session.hung_up.is_none())
        {
            cx.emit(Event::Ended {
                call,
                end: CallEnd::Lost(why.into()),
            });
        }
        self.release(cx, call, Ending::Failure);
    }

    fn release(&mut self, cx: &mut Context, call: CallId, ending: Ending) {
        if let Some(session) = self.remove(cx, call) {
            self.bye(cx, &session.dialog, session.hung_up.unwrap_or(ending));
        }
    }

    fn remove(&mut self, cx: &mut Context, call: CallId) -> Option<Session> {
        let mut session = self.sessions.remove(&call)?;
        self.sessions_by_tag.remove(session.dialog.local_tag());
        session.stop_awaiting_ack(cx, call);
        cx.schedule.clear(&Timer::SessionRefresh(call));
        cx.schedule.clear(&Timer::SessionExpiry(call));
        Some(session)
    }

    fn bye(&mut self, cx: &mut Context, dialog: &Dialog, ending: Ending) {
        let reason = (ending == Ending::Failure).then_some(FAILURE_REASON);
        self.send_or_hold(cx, dialog.request("BYE").with_some("Reason", reason));
    }

    fn send_or_hold(&mut self, cx: &mut Context, bye: Request) {
        if self.reachable {
            return cx.send(bye, Purpose::Bye);
        }
        if self.farewells.len() == MAX_CALLS {
            self.farewells.pop_front();
        }
        self.farewells.push_back(bye);
    }
}

fn contact(cx: &Context) -> String {
    format!(
        "<{}>;{IPCON_TAG};{}",
        cx.contact_uri(),
        service_tag(&[IPCON_SERVICE])
    )
}

fn asserted_identity(message: &Message) -> Option<String> {
    message
        .headers
        .list("P-Asserted-Identity")
        .find_map(header::uri)
        .map(String::from)
}

fn cause_of_bye(bye: &Message) -> CallEnd {
    let mut reasons = bye.headers.list("Reason");
    match reasons.find(|reason| header::bare(reason).eq_ignore_ascii_case("FAILURE_CAUSE")) {
        Some(reason) => {
            let text = header::parameter(reason, "text").unwrap_or("the far end reports a failure");
            CallEnd::Lost(header::printable(&header::unquote(text)))
        }
        None => CallEnd::Released,
    }
}
