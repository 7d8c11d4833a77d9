//! The life of a call as two dialogs back to back: answer, cancel, refresh, change and release.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Server;
use super::ipcon::focus;
use super::session_timer::SessionTimer;
use crate::domain::media::Relay;
use crate::domain::sip::body::Parts;
use crate::domain::sip::dialog::Dialog;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::sip::sdp::{self, Origin, Tunnel};
use crate::domain::sip::transactions::{Failure, Outcome};

pub const MAX_CALLS: usize = 32_768;
pub const CALLER: usize = 0;
pub const CALLEE: usize = 1;
const RETRY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Calls {
    /// Numbered in the order in which they began.
    calls: BTreeMap<u64, Call>,
    last: u64,
    /// The call and the side of each local tag.
    tags: HashMap<String, (u64, usize)>,
    /// The ringing call of each caller's branch.
    branches: HashMap<String, u64>,
}

pub struct Call {
    pub legs: [Leg; 2],
    pub phase: Phase,
    pub parties: Parties,
    pub relay: Option<Relay>,
}

pub enum Phase {
    Ringing(Box<Ringing>),
    /// The caller has gone, and the callee's final response is awaited.
    Abandoned,
    /// The callee's 200 with this CSeq is acknowledged once the caller has acknowledged ours.
    Answered(u32),
    Established,
}

pub struct Ringing {
    invite: Request,
    onward: Message,
    branch: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Parties {
    pub caller: Uri,
    pub callee: Uri,
    pub caller_alias: Option<Uri>,
    pub called_alias: Option<Uri>,
    pub priority: Option<u32>,
}

pub struct Leg {
    pub dialog: Dialog,
    pub timer: SessionTimer,
    /// This end's own SDP.
    pub media: Option<Tunnel>,
    /// The SDP that this end was last sent.
    told: Option<Tunnel>,
    origin: Origin,
    reinvite: Reinvite,
}

#[derive(Clone, Copy, PartialEq)]
enum Reinvite {
    Idle,
    Pending,
    RetryAt(Instant),
}

impl Calls {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Call)> {
        self.calls.iter().map(|(id, call)| (*id, call))
    }

    pub fn dialog(&mut self, tag: &str) -> Option<&mut Dialog> {
        let (call, side) = self.find(tag)?;
        Some(&mut call.legs[side].dialog)
    }

    pub fn dialogs(&mut self) -> impl Iterator<Item = &mut Dialog> {
        let legs = self.calls.values_mut().flat_map(|call| &mut call.legs);
        legs.map(|leg| &mut leg.dialog)
    }

    pub fn remove(&mut self, id: u64) -> Option<Call> {
        let call = self.calls.remove(&id)?;
        for leg in &call.legs {
            self.tags.remove(&leg.dialog.tag);
        }
        if let Phase::Ringing(ringing) = &call.phase {
            self.branches.remove(&ringing.invite.branch);
        }
        Some(call)
    }

    fn insert(&mut self, id: u64, call: Call) {
        for (side, leg) in call.legs.iter().enumerate() {
            self.tags.insert(leg.dialog.tag.clone(), (id, side));
        }
        if let Phase::Ringing(ringing) = &call.phase {
            self.branches.insert(ringing.invite.branch.clone(), id);
        }
        self.calls.insert(id, call);
    }

    fn find(&mut self, tag: &str) -> Option<(&mut Call, usize)> {
        let (id, side) = self.tags.get(tag)?;
        Some((self.calls.get_mut(id)?, *side))
    }
}

impl Call {
    pub fn set_media(&mut self, side: usize, tunnel: Tunnel) {
        self.legs[side].media = Some(tunnel);
        if let Some(relay) = &self.relay {
            relay.connect(self.legs.each_ref().map(|leg| leg.media));
        }
    }

    /// The SDP to send to `side` now.
    pub fn describe(&mut self, side: usize) -> String {
        let tunnel = self.far_end(side);
        let leg = &mut self.legs[side];
        if std::mem::replace(&mut leg.told, tunnel) != tunnel {
            leg.origin.version += 1;
        }
        tunnel.map_or_else(String::new, |tunnel| tunnel.to_sdp(&leg.origin))
    }

    fn far_end(&self, side: usize) -> Option<Tunnel> {
        let Some(relay) = &self.relay else {
            return self.legs[1 - side].media;
        };
        Some(Tunnel {
            address: relay.addresses[side],
            source_port: relay.addresses[side].port(),
        })
    }

    /// The re-INVITE that `side` is due, for its timer or because the other end has moved.
    fn due_reinvite(&mut self, side: usize, now: Instant) -> Option<Message> {
        let leg = &self.legs[side];
        let due = match leg.reinvite {
            Reinvite::Idle => leg.timer.is_refresh_due(now) || leg.told != self.far_end(side),
            Reinvite::Pending => false,
            Reinvite::RetryAt(time) => time <= now,
        };
        if !due || !matches!(self.phase, Phase::Established) {
            return None;
        }
        let sdp = self.describe(side);
        let leg = &mut self.legs[side];
        leg.reinvite = Reinvite::Pending;
        let invite = leg.timer.offer(leg.dialog.request("INVITE"), false);
        let invite = invite.with("Contact", focus(&leg.dialog));
        Some(invite.with_body(sdp::CONTENT_TYPE, sdp))
    }
}

impl Leg {
    pub fn new(dialog: Dialog, timer: SessionTimer) -> Self {
        Self {
            origin: Origin::new(dialog.flow.local.ip()),
            dialog,
            timer,
            media: None,
            told: None,
            reinvite: Reinvite::Idle,
        }
    }
}

impl Server {
    pub(super) fn ring(&mut self, mut call: Call, invite: &Request, onward: Message) {
        call.phase = Phase::Ringing(Box::new(Ringing {
            invite: invite.clone(),
            branch: self.sip.request(&call.legs[CALLEE].dialog, onward.clone()),
            onward,
        }));
        self.calls.last += 1;
        self.calls.insert(self.calls.last, call);
    }

    /// RFC 3261 9.2.
    pub(super) fn cancel(&mut self, cancel: &Request) -> Result<(), Refusal> {
        let ringing = self.calls.branches.get(&cancel.branch).copied();
        let known = ringing.is_some() || self.sip.knows_invite(cancel);
        require(known, 481, "no such INVITE")?;
        self.sip.respond(cancel, cancel.response(200));
        if let Some(id) = ringing {
            self.end_call(id, Some(CALLER), None);
        }
        Ok(())
    }

    pub(super) fn call_acknowledged(&mut self, ack: &Request) {
        if let Some((call, CALLER)) = self.calls.find(&ack.to_tag)
            && let Phase::Answered(cseq) = call.phase
        {
            call.phase = Phase::Established;
            let dialog = &call.legs[CALLEE].dialog;
            self.sip.ack(dialog.flow, dialog.ack(cseq));
        }
    }

    pub(super) fn bye(&mut self, bye: &Request) -> Result<(), Refusal> {
        let found = self.calls.tags.get(&bye.to_tag).copied();
        let (id, side) = found.or_refuse(481, "the dialog has no session")?;
        self.sip.respond(bye, bye.response(200));
        self.end_call(id, Some(side), bye.header("Reason"));
        Ok(())
    }

    /// A re-INVITE or UPDATE is answered here. The other end hears of it only if media has moved.
    pub(super) fn refresh_call(&mut self, request: &Request) -> Result<(), Refusal> {
        // Only a caller who has the 200 can send this, so it stands in for a lost ACK.
        self.call_acknowledged(request);
        let now = self.sip.now;
        let timer = SessionTimer::grant(request, &self.settings, now)?;
        let offer = tunnel_in(&request.message).or_refuse(488, "bad offer")?;
        let offers = offer.is_some() || request.method == "INVITE";
        let found = self.calls.find(&request.to_tag);
        let (call, side) = found.or_refuse(481, "the dialog has no session")?;
        let busy = call.legs[side].reinvite == Reinvite::Pending
            || matches!(call.phase, Phase::Ringing(_) | Phase::Abandoned);
        require(!(offers && busy), 491, "another INVITE is in progress")?;
        if let Some(tunnel) = offer {
            let reachable = (call.relay.iter())
                .all(|relay| relay.addresses[side].is_ipv6() == tunnel.address.is_ipv6());
            require(reachable, 488, "a relayed call keeps its address family")?;
            call.set_media(side, tunnel);
        }
        call.legs[side].timer = timer;
        let contact = focus(&call.legs[side].dialog);
        let mut ok = timer.answer(request.response(200)).with("Contact", contact);
        if offers {
            ok = ok.with_body(sdp::CONTENT_TYPE, call.describe(side));
        }
        self.sip.respond(request, ok);
        if let Some(invite) = call.due_reinvite(1 - side, now) {
            self.sip.request(&call.legs[1 - side].dialog, invite);
        }
        Ok(())
    }

    pub(super) fn invite_concluded(&mut self, outcome: Outcome) {
        let Some(&(id, side)) = self.calls.tags.get(&outcome.dialog) else {
            return;
        };
        if matches!(outcome.result, Err(Failure::NoAck)) {
            // The ACK of a refresh may have gone down with a radio, which ends no call.
            let call = self.calls.calls.get(&id);
            if call.is_some_and(|call| matches!(call.phase, Phase::Answered(_))) {
                self.end_call(id, None, Some(&failure("No ACK")));
            }
            return;
        }
        let Some(mut call) = self.calls.remove(id) else {
            return;
        };
        match std::mem::replace(&mut call.phase, Phase::Established) {
            Phase::Ringing(ringing) => self.callee_responded(id, call, ringing, outcome.result),
            Phase::Abandoned => {
                if let Ok(answer) = outcome.result
                    && answer.status() < Some(300)
                {
                    self.dismiss_callee(&mut call, &answer, None);
                }
            }
            phase => {
                call.phase = phase;
                let alive = self.reinvite_concluded(&mut call, side, outcome.result);
                self.calls.insert(id, call);
                if !alive {
                    self.end_call(id, Some(side), Some(&failure("The other end has gone")));
                }
            }
        }
    }

    pub(super) fn supervise_calls(&mut self) {
        let now = self.sip.now;
        let mut expired = Vec::new();
        for (id, call) in &mut self.calls.calls {
            let timed = matches!(call.phase, Phase::Established);
            if timed && call.legs.iter().any(|leg| leg.timer.has_expired(now)) {
                expired.push(*id);
                continue;
            }
            for side in [CALLER, CALLEE] {
                if let Some(invite) = call.due_reinvite(side, now) {
                    self.sip.request(&call.legs[side].dialog, invite);
                }
            }
        }
        for id in expired {
            self.end_call(id, None, Some(&failure("Session timer expired")));
        }
    }

    /// A user who is no longer `present` is sent no BYE.
    pub(super) fn end_calls_of(&mut self, name: &str, present: bool) {
        let side_of = |call: &Call| {
            let mut legs = call.legs.iter();
            legs.position(|leg| leg.dialog.user.as_deref() == Some(name))
        };
        let calls = self.calls.iter();
        let found: Vec<_> = calls
            .filter_map(|(id, c)| Some((id, side_of(c)?)))
            .collect();
        let reason = failure("The user has logged off");
        for (id, side) in found {
            self.end_call(id, (!present).then_some(side), Some(&reason));
        }
    }

    /// Sends BYE, or what stands for it before the answer, to each side but the one that has `left`.
    pub(super) fn end_call(&mut self, id: u64, left: Option<usize>, reason: Option<&str>) {
        let Some(mut call) = self.calls.remove(id) else {
            return;
        };
        match std::mem::replace(&mut call.phase, Phase::Abandoned) {
            Phase::Ringing(ringing) => {
                let refusal = match left {
                    Some(CALLER) => Refusal::new(487, "the caller has cancelled"),
                    _ => Refusal::new(480, "the server has ended the call"),
                };
                self.refuse(&ringing.invite, refusal);
                self.sip.cancel(&ringing.branch);
                return self.calls.insert(id, call);
            }
            Phase::Abandoned => return self.calls.insert(id, call),
            Phase::Answered(cseq) => {
                let dialog = &call.legs[CALLEE].dialog;
                self.sip.ack(dialog.flow, dialog.ack(cseq));
            }
            Phase::Established => {}
        }
        for side in [CALLER, CALLEE] {
            if Some(side) != left {
                self.send_bye(&mut call.legs[side].dialog, reason);
            }
        }
    }

    pub(super) fn send_bye(&mut self, dialog: &mut Dialog, reason: Option<&str>) {
        let bye = dialog.request("BYE").with_each("Reason", reason);
        self.sip.request(dialog, bye);
    }

    fn callee_responded(
        &mut self,
        id: u64,
        mut call: Call,
        mut ringing: Box<Ringing>,
        result: Result<Message, Failure>,
    ) {
        let response = match result {
            Ok(response) => response,
            Err(failure) => {
                let refusal = match failure {
                    Failure::NoConnection => Refusal::new(480, "no connection to the callee"),
                    _ => Refusal::new(408, "the callee does not answer"),
                };
                return self.refuse(&ringing.invite, refusal);
            }
        };
        let (now, invite) = (self.sip.now, &ringing.invite);
        let leg = &mut call.legs[CALLEE];
        match response.status().unwrap_or_default() {
            200..300 => match self.pass_answer(&mut call, invite, &response) {
                Ok(ok) => {
                    let leg = &mut call.legs[CALLEE];
                    leg.dialog.confirm(&response);
                    leg.timer.accept(&response, now);
                    call.phase = Phase::Answered(cseq_of(&response));
                    self.sip.respond(invite, ok);
                    self.calls.insert(id, call);
                }
                Err(error) => {
                    let why = format!("the callee's answer is unusable: {error:#}");
                    self.dismiss_callee(&mut call, &response, Some(&failure(&why)));
                    self.refuse(invite, Refusal::new(502, why));
                }
            },
            422 if leg.timer.lengthen(&response) => {
                let again = leg.timer.offer(leg.dialog.request("INVITE"), true);
                for name in ["CSeq", "Session-Expires"] {
                    let value = again.header(name).unwrap_or_default();
                    ringing.onward.set_first(name, value.into());
                }
                let onward = ringing.onward.clone().copying(&response, "Min-SE");
                ringing.branch = self.sip.request(&leg.dialog, onward);
                call.phase = Phase::Ringing(ringing);
                self.calls.insert(id, call);
            }
            status => {
                let mut passed = invite.response(status);
                for name in ["Warning", "Retry-After", "Content-Type"] {
                    passed = passed.copying(&response, name);
                }
                passed.body = response.body;
                self.sip.respond(invite, passed);
            }
        }
    }

    /// Ends a dialog that a 200 has made but nobody wants.
    fn dismiss_callee(&mut self, call: &mut Call, answer: &Message, reason: Option<&str>) {
        let dialog = &mut call.legs[CALLEE].dialog;
        dialog.confirm(answer);
        self.sip.ack(dialog.flow, dialog.ack(cseq_of(answer)));
        self.send_bye(dialog, reason);
    }

    /// Whether that end still knows the call. Silence is left to the session timer.
    fn reinvite_concluded(
        &mut self,
        call: &mut Call,
        side: usize,
        result: Result<Message, Failure>,
    ) -> bool {
        let leg = &mut call.legs[side];
        leg.reinvite = Reinvite::RetryAt(self.sip.now + RETRY);
        let Ok(response) = result else {
            return true;
        };
        if response.status() < Some(300) {
            leg.reinvite = Reinvite::Idle;
            leg.dialog.retarget(&response);
            leg.timer.accept(&response, self.sip.now);
            let ack = leg.dialog.ack(cseq_of(&response));
            self.sip.ack(leg.dialog.flow, ack);
            if let Ok(Some(tunnel)) = tunnel_in(&response) {
                call.set_media(side, tunnel);
            }
        }
        response.status() != Some(481)
    }
}

/// The Reason of a BYE that no user asked for.
pub fn failure(text: &str) -> String {
    let text = header::quote(text);
    format!("FAILURE_CAUSE;cause=1;text={text}")
}

pub fn cseq_of(response: &Message) -> u32 {
    response.cseq().unwrap_or_default().0
}

fn tunnel_in(message: &Message) -> anyhow::Result<Option<Tunnel>> {
    let sdp = Parts::of(message)?.find(sdp::CONTENT_TYPE).map(|p| p.text);
    sdp.map(Tunnel::parse).transpose()
}
