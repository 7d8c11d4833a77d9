//! Placing a call (TS 24.282 20.2.1).

use super::session::Session;
use super::session_timer::SessionTimer;
use super::{Calls, RINGING_TIME, asserted_identity, contact};
use crate::agent::backoff::retry_after;
use crate::agent::context::{
    ALLOW, Context, IPCON_SERVICE, IPCON_TAG, Purpose, Timer, service_tag,
};
use crate::body::info::{self, Info};
use crate::body::{self, application_data, sdp};
use crate::sip::{Dialog, Ending, Message, Outcome, multipart};
use crate::{CallFailure, CallId, Event, FailureKind, McdataId, MediaPeer, Offer, Party, Target};

pub struct Calling {
    offer: Offer,
    dialog: Dialog,
    description: sdp::Local,
    timer: SessionTimer,
    /// The user whom the server chose for the alias.
    resolved: Option<McdataId>,
}

impl Calls {
    pub fn place(&mut self, cx: &mut Context, call: CallId, offer: Offer, in_service: bool) {
        if self.calling.contains_key(&call)
            || self.doubtful.contains_key(&call)
            || self.ringing.contains_key(&call)
            || self.sessions.contains_key(&call)
        {
            return tracing::warn!(%call, "ignoring a call whose ID is in use");
        }
        if !in_service || self.is_full() {
            let why = if in_service {
                "the limit of calls is reached"
            } else {
                "the client is not ready"
            };
            return cx.emit(Event::Failed {
                call,
                failure: CallFailure::new(FailureKind::Network, why),
            });
        }
        let calling = Calling {
            dialog: cx.server_dialog(),
            description: sdp::Local::new(offer.media, sdp::Layout::default()),
            timer: SessionTimer::new(cx),
            resolved: None,
            offer,
        };
        self.invite(cx, call, calling);
    }

    pub fn on_invite_outcome(
        &mut self,
        cx: &mut Context,
        call: CallId,
        outcome: &Outcome<Purpose>,
    ) {
        let accepted = outcome
            .result
            .as_ref()
            .ok()
            .filter(|response| response.is_success());
        let dialog = accepted.map(|response| Dialog::answered(&outcome.request, response));
        let Some(mut calling) = self.calling.remove(&call) else {
            // It crossed our CANCEL, or a second callee answered as well (RFC 3261 13.2.2.4).
            if let Some(dialog) = dialog {
                self.bye(cx, &dialog, outcome.cancelled.unwrap_or(Ending::Release));
            }
            return;
        };
        cx.schedule.clear(&Timer::CallSetup(call));
        let failure = match (&outcome.result, dialog) {
            (Ok(response), Some(dialog)) => match calling.read_answer(response) {
                Ok((peer, info)) => {
                    return self.on_answered(
                        cx,
                        call,
                        Calling { dialog, ..calling },
                        response,
                        peer,
                        info,
                    );
                }
                Err(why) => {
                    self.bye(cx, &dialog, Ending::Failure);
                    CallFailure::new(
                        FailureKind::Network,
                        format!("the answer cannot be used: {why}"),
                    )
                }
            },
            (Ok(response), None) if calling.adapt(cx, response) => {
                return self.invite(cx, call, calling);
            }
            (Ok(response), None) => {
                cx.note_failure(Some(response));
                let failure = CallFailure {
                    kind: classify(response),
                    status: response.status(),
                    detail: response.summary(),
                    retry_after: retry_after(response),
                };
                return self.on_refused(cx, call, response, failure);
            }
            (Err(error), _) => {
                cx.note_failure(None);
                CallFailure::new(FailureKind::Network, error.to_string())
            }
        };
        cx.emit(Event::Failed { call, failure });
    }

    fn invite(&mut self, cx: &mut Context, call: CallId, calling: Calling) {
        let Calling {
            offer, resolved, ..
        } = &calling;
        let callee = resolved
            .as_ref()
            .map_or(offer.target.as_str(), McdataId::as_str);
        let body = multipart::join([
            (calling.description.body(), None),
            (
                info::invitation(offer, resolved.is_some(), cx.config.client_id),
                None,
            ),
            (body::resource_list(callee), Some("recipient-list")),
        ]);
        let request = calling
            .dialog
            .request("INVITE")
            .with("Contact", contact(cx))
            .with(
                "Accept-Contact",
                format_args!("*;{IPCON_TAG};require;explicit"),
            )
            .with(
                "Accept-Contact",
                format_args!("*;{};require;explicit", service_tag(&[IPCON_SERVICE])),
            )
            .with("P-Preferred-Service", IPCON_SERVICE)
            .with_some(
                "Resource-Priority",
                cx.config.domain.resource_priority.as_ref(),
            )
            .with("Allow", ALLOW);
        cx.wire.observe_dialog(call, calling.dialog.call_id());
        cx.send(
            calling.timer.propose(request).with_body(body),
            Purpose::Invite(call),
        );
        cx.set_timer(Timer::CallSetup(call), RINGING_TIME);
        self.calling.insert(call, calling);
    }

    fn on_answered(
        &mut self,
        cx: &mut Context,
        call: CallId,
        calling: Calling,
        response: &Message,
        peer: MediaPeer,
        info: Info,
    ) {
        let Calling {
            offer,
            dialog,
            description,
            mut timer,
            resolved,
        } = calling;
        let (user, alias) = match offer.target {
            Target::User(user) => (Some(user), None),
            Target::Alias(alias) => (resolved, Some(alias)),
        };
        let answered_by = Party {
            alias: info.alias.or(alias),
            mcdata_id: info.called_party.or(user),
            subscriber: asserted_identity(response),
        };
        let addresses =
            application_data::read_addresses(&info.application_data.unwrap_or_default());
        timer.on_accepted(cx, call, response);
        self.establish(
            call,
            Session::new(dialog, description, peer, timer, response),
        );
        cx.emit(Event::Answered {
            call,
            peer,
            addresses,
            answered_by,
        });
    }
}

impl Calling {
    pub fn cancel(&self, cx: &mut Context, call: CallId, ending: Ending) {
        cx.schedule.clear(&Timer::CallSetup(call));
        cx.requests
            .cancel(&mut cx.wire, cx.now, self.dialog.local_tag(), ending);
    }

    /// Changes the INVITE as a 300 or a 422 asks, and says whether it is worth sending again.
    fn adapt(&mut self, cx: &Context, response: &Message) -> bool {
        match (response.status(), &self.offer.target, &self.resolved) {
            // 20.4.2: the user is in the body; the Contact is not a target.
            (Some(300), Target::Alias(_), None) => {
                self.resolved = Info::read(response).ok().and_then(|info| info.request_uri);
                self.dialog = cx.server_dialog();
                self.resolved.is_some()
            }
            (Some(422), ..) => self.timer.lengthen(response),
            _ => false,
        }
    }

    fn read_answer(&self, response: &Message) -> Result<(MediaPeer, Info), String> {
        let remote = sdp::Remote::read(response).map_err(|error| error.to_string())?;
        let peer = remote.ok_or("it has no SDP")?.peer;
        if !self.description.reaches(&peer) {
            return Err(format!(
                "{} is of another IP version than the offer",
                peer.address
            ));
        }
        let info = Info::read(response).map_err(|error| error.to_string())?;
        let link_mtu = info.link_mtu();
        Ok((MediaPeer { link_mtu, ..peer }, info))
    }
}

// The warnings are those of TS 24.282 4.9.
fn classify(response: &Message) -> FailureKind {
    match (
        response.status().unwrap_or_default(),
        response.warning_code(),
    ) {
        (_, Some(141)) | (404, Some(142)) => FailureKind::Network,
        (480, Some(110)) | (486 | 600 | 603, _) => FailureKind::Declined,
        (403, Some(145)) | (300..400 | 404 | 408 | 410 | 480 | 484 | 604, _) => {
            FailureKind::NotReachable
        }
        (403, _) => FailureKind::NotAllowed,
        _ => FailureKind::Network,
    }
}
