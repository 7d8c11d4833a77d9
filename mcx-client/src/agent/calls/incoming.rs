//! Taking a call (TS 24.282 20.2.2).

use super::session::{Session, acceptance, refusal};
use super::session_timer::SessionTimer;
use super::{Calls, RINGING_TIME, asserted_identity};
use crate::agent::context::{Context, Timer};
use crate::body::info::{self, Info};
use crate::body::{application_data, sdp};
use crate::sip::{Dialog, Message, RequestKey, multipart};
use crate::{Answer, CallEnd, CallId, Event, Party, Rejection};

pub struct Ringing {
    key: RequestKey,
    /// Without its body.
    invite: Message,
    dialog: Dialog,
    remote: sdp::Remote,
}

impl Calls {
    /// An INVITE outside any dialog.
    pub fn on_invite(&mut self, cx: &mut Context, key: RequestKey, mut invite: Message) {
        let (dialog, remote, info) = match self.admit(cx, &invite) {
            Ok(admitted) => admitted,
            Err(response) => return cx.respond(&key, response),
        };
        cx.reply(&key, &invite, 100);
        let call = CallId::next();
        cx.wire.observe_dialog(call, invite.call_id());
        cx.emit(Event::Incoming {
            call,
            caller: Party {
                alias: info.alias,
                mcdata_id: info.calling_user,
                subscriber: asserted_identity(&invite),
            },
            called_alias: info.called_alias,
            priority: info.priority,
            peer: remote.peer,
            mark: info
                .application_data
                .as_deref()
                .and_then(application_data::read_mark),
        });
        cx.set_timer(Timer::CallSetup(call), RINGING_TIME);
        invite.body = Vec::new();
        self.ringing_by_invite.insert(key.clone(), call);
        self.ringing.insert(
            call,
            Ringing {
                key,
                invite,
                dialog,
                remote,
            },
        );
    }

    // RFC 3261 9.2
    pub fn on_cancel(&mut self, cx: &mut Context, key: &RequestKey, cancel: &Message) {
        let call = self.ringing_by_invite.get(&key.invite()).copied();
        let Some((call, ringing)) =
            call.and_then(|call| Some((call, self.stop_ringing(cx, call)?)))
        else {
            let status = if cx.responses.contains(&key.invite()) {
                200
            } else {
                481
            };
            return cx.reply(key, cancel, status);
        };
        let tag = ringing.dialog.local_tag();
        cx.respond(key, Message::response(cancel, 200, tag));
        cx.respond(&ringing.key, Message::response(&ringing.invite, 487, tag));
        cx.emit(Event::Ended {
            call,
            end: CallEnd::Cancelled,
        });
    }

    pub fn accept(&mut self, cx: &mut Context, call: CallId, answer: &Answer) {
        let Some(Ringing {
            key,
            invite,
            dialog,
            remote,
        }) = self.stop_ringing(cx, call)
        else {
            return;
        };
        let description = sdp::Local::new(answer.media, remote.layout);
        let body = multipart::join([(description.body(), None), (info::acceptance(answer), None)]);
        let mut response = acceptance(cx, &invite, &dialog).with_body(body);
        response.headers.copy(&invite.headers, "Record-Route");
        let mut timer = SessionTimer::new(cx);
        timer.accept(cx, call, &invite, &mut response);
        cx.respond(&key, response);
        let mut session = Session::new(dialog, description, remote.peer, timer, &invite);
        session.await_ack(cx, call, key);
        self.establish(call, session);
    }

    pub fn reject(&mut self, cx: &mut Context, call: CallId, rejection: Rejection, text: &str) {
        let Some(ringing) = self.stop_ringing(cx, call) else {
            return;
        };
        let status = match rejection {
            Rejection::Declined => 603,
            Rejection::NotReachable => 480,
            Rejection::NoAnswer => 408,
            Rejection::NotAllowed => 403,
            Rejection::Busy => 486,
            Rejection::BadMedia => 488,
        };
        let response = refusal(cx, &ringing.invite, status, text);
        cx.respond(&ringing.key, response);
    }

    fn admit(
        &self,
        cx: &Context,
        invite: &Message,
    ) -> Result<(Dialog, sdp::Remote, Info), Message> {
        let refuse = |status, why: &str| refusal(cx, invite, status, why);
        if self.is_full() {
            return Err(refuse(486, "the limit of calls is reached"));
        }
        let dialog =
            Dialog::offered(invite).ok_or_else(|| refuse(400, "there is no usable Contact"))?;
        SessionTimer::check(cx, invite)?;
        let info = Info::read(invite).map_err(|error| refuse(400, &error.to_string()))?;
        let remote = sdp::Remote::read(invite).map_err(|error| refuse(488, &error.to_string()))?;
        let mut remote = remote.ok_or_else(|| refuse(488, "there is no SDP offer"))?;
        remote.peer.link_mtu = info.link_mtu();
        Ok((dialog, remote, info))
    }

    fn stop_ringing(&mut self, cx: &mut Context, call: CallId) -> Option<Ringing> {
        let ringing = self.ringing.remove(&call)?;
        self.ringing_by_invite.remove(&ringing.key);
        cx.schedule.clear(&Timer::CallSetup(call));
        Some(ringing)
    }
}
