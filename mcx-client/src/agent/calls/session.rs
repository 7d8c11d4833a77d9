//! An established call: its ACK, and re-INVITE and UPDATE in both directions.

use std::time::Duration;

use super::contact;
use super::session_timer::SessionTimer;
use crate::agent::backoff::{Backoff, retry_after};
use crate::agent::context::{ALLOW, Context, Purpose, Timer};
use crate::body::sdp;
use crate::sip::{Dialog, Ending, Message, Outcome, RequestKey, header, random_token};
use crate::{CallId, Event, MediaPeer};

pub struct Session {
    pub dialog: Dialog,
    /// The user has hung up, and the BYE waits for the ACK.
    pub hung_up: Option<Ending>,
    description: sdp::Local,
    peer: MediaPeer,
    timer: SessionTimer,
    is_caller: bool,
    confirmed: bool,
    /// The INVITE whose 200 has had no ACK.
    unacknowledged: Option<RequestKey>,
    /// That 200 made an offer, so the ACK brings the answer.
    answer_due: bool,
    peer_takes_update: bool,
    refreshing: bool,
    backoff: Backoff,
}

impl Session {
    /// `from_peer` is the peer's INVITE, or its 200 to ours.
    pub fn new(
        dialog: Dialog,
        description: sdp::Local,
        peer: MediaPeer,
        timer: SessionTimer,
        from_peer: &Message,
    ) -> Self {
        let is_caller = from_peer.is_success();
        Self {
            dialog,
            hung_up: None,
            description,
            peer,
            timer,
            is_caller,
            confirmed: is_caller,
            unacknowledged: None,
            answer_due: false,
            peer_takes_update: from_peer.headers.lists("Allow", "UPDATE"),
            refreshing: false,
            backoff: Backoff::default(),
        }
    }

    /// Says whether the BYE has to wait.
    pub fn defer_hang_up(&mut self, ending: Ending) -> bool {
        self.hung_up.get_or_insert(ending);
        !self.confirmed
    }

    pub fn await_ack(&mut self, cx: &mut Context, call: CallId, invite: RequestKey) {
        self.unacknowledged = Some(invite);
        cx.set_timer(Timer::CallSetup(call), cx.timers().t1 * 64);
    }

    pub fn stop_awaiting_ack(&mut self, cx: &mut Context, call: CallId) {
        if let Some(invite) = self.unacknowledged.take() {
            cx.responses.stop_repeating(&invite);
            cx.schedule.clear(&Timer::CallSetup(call));
        }
    }

    /// Returns the hang-up that was waiting for this.
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        call: CallId,
        key: &RequestKey,
        ack: &Message,
    ) -> Option<Ending> {
        self.unacknowledged
            .as_ref()
            .filter(|invite| **invite == key.invite())?;
        if std::mem::take(&mut self.answer_due) {
            self.follow_answer(cx, call, ack);
        }
        self.confirm(cx, call)
    }

    /// The peer has our 200. Returns the hang-up that was waiting for this.
    pub fn confirm(&mut self, cx: &mut Context, call: CallId) -> Option<Ending> {
        if !self.answer_due {
            self.stop_awaiting_ack(cx, call);
        }
        if !std::mem::replace(&mut self.confirmed, true) && self.hung_up.is_none() {
            cx.emit(Event::Confirmed { call });
        }
        self.hung_up
    }

    /// A re-INVITE or an UPDATE from the peer.
    pub fn on_refresh(
        &mut self,
        cx: &mut Context,
        call: CallId,
        key: &RequestKey,
        request: &Message,
    ) {
        let offer = match self.admit(cx, request) {
            Ok(offer) => offer,
            Err(response) => return cx.respond(key, response),
        };
        let is_invite = request.method() == "INVITE";
        let describe = is_invite || offer.is_some();
        self.answer_due |= is_invite && offer.is_none();
        if let Some(offer) = offer {
            self.description.follow(offer.layout);
            self.move_to(cx, call, offer.peer);
        }
        self.dialog.retarget(request);
        let mut response = acceptance(cx, request, &self.dialog);
        self.timer.accept(cx, call, request, &mut response);
        cx.respond(
            key,
            if describe {
                response.with_body(self.description.body())
            } else {
                response
            },
        );
        if is_invite {
            self.await_ack(cx, call, key.clone());
        }
    }

    pub fn refresh(&mut self, cx: &mut Context, call: CallId) {
        if self.refreshing {
            return;
        }
        if self.unacknowledged.is_some() {
            return cx.set_timer(Timer::SessionRefresh(call), cx.timers().t1);
        }
        self.refreshing = true;
        let request = match self.peer_takes_update {
            true => self.dialog.request("UPDATE"),
            false => self
                .dialog
                .request("INVITE")
                .with("Allow", ALLOW)
                .with_body(self.description.body()),
        };
        cx.send(
            self.timer.propose(request.with("Contact", contact(cx))),
            Purpose::Refresh(call),
        );
    }

    /// The outcome of our refresh. An error says that the dialog is gone.
    pub fn on_refreshed(
        &mut self,
        cx: &mut Context,
        call: CallId,
        outcome: &Outcome<Purpose>,
    ) -> Result<(), String> {
        self.refreshing = false;
        let response = outcome.result.as_ref().ok();
        let pause = match response.map(|response| (response.status(), response)) {
            Some((Some(200..300), response)) => {
                self.backoff.reset();
                self.dialog.retarget(response);
                self.timer.on_accepted(cx, call, response);
                self.follow_answer(cx, call, response);
                return Ok(());
            }
            // RFC 5057 5.1
            Some((Some(404 | 410 | 481 | 604), response)) => {
                cx.note_failure(None);
                return Err(format!(
                    "the network no longer knows the call: {}",
                    response.summary()
                ));
            }
            Some((Some(405 | 501), _)) if std::mem::take(&mut self.peer_takes_update) => {
                Duration::ZERO
            }
            Some((Some(422), response)) if self.timer.lengthen(response) => Duration::ZERO,
            // RFC 3261 14.1
            Some((Some(491), _)) => {
                let hundredths = if self.is_caller { 210..=400 } else { 0..=200 };
                Duration::from_millis(10 * rand::random_range(hundredths))
            }
            // RFC 4028 would end the call on a time-out. One end may only be in a tunnel,
            // so the call is given until the session expires.
            _ => {
                let timers = cx.timers();
                self.backoff.next(
                    timers.t1 * 4,
                    timers.t1 * 32,
                    response.and_then(retry_after),
                )
            }
        };
        cx.set_timer(Timer::SessionRefresh(call), pause);
        Ok(())
    }

    fn admit(&self, cx: &Context, request: &Message) -> Result<Option<sdp::Remote>, Message> {
        let offer = sdp::Remote::read(request)
            .map_err(|error| refusal(cx, request, 488, &error.to_string()))?;
        let we_are_offering = self.answer_due || self.refreshing && !self.peer_takes_update;
        if we_are_offering && (request.method() == "INVITE" || offer.is_some()) {
            return Err(refusal(cx, request, 491, ""));
        }
        if offer
            .as_ref()
            .is_some_and(|offer| !self.description.reaches(&offer.peer))
        {
            return Err(refusal(
                cx,
                request,
                488,
                "the IP version of a call cannot change",
            ));
        }
        SessionTimer::check(cx, request)?;
        Ok(offer)
    }

    fn follow_answer(&mut self, cx: &mut Context, call: CallId, message: &Message) {
        if let Ok(Some(answer)) = sdp::Remote::read(message)
            && self.description.reaches(&answer.peer)
        {
            self.move_to(cx, call, answer.peer);
        }
    }

    fn move_to(&mut self, cx: &mut Context, call: CallId, mut peer: MediaPeer) {
        peer.link_mtu = self.peer.link_mtu;
        if std::mem::replace(&mut self.peer, peer) != peer {
            cx.emit(Event::MediaChanged { call, peer });
        }
    }
}

pub fn acceptance(cx: &Context, request: &Message, dialog: &Dialog) -> Message {
    Message::response(request, 200, dialog.local_tag())
        .with("Contact", contact(cx))
        .with("Allow", ALLOW)
}

/// A failure response that says `why` in a Warning.
pub fn refusal(cx: &Context, request: &Message, status: u16, why: &str) -> Message {
    let response = Message::response(request, status, &random_token());
    match cx.wire.flow.filter(|_| !why.is_empty()) {
        Some(flow) => {
            let text = header::quote(&header::printable(why));
            response.with("Warning", format_args!("399 {} {text}", flow.sent_by()))
        }
        None => response,
    }
}
