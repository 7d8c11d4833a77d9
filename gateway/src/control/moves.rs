//! How one leg of a session replaces another, and when the session ends for want of one.
//!
//! A border crossing, a radio failover and the end of a tunnel are all the same here: the end whose
//! leg is no longer the right one calls again, with the session's mark. The caller sends on the new
//! leg from the 200, the callee from the ACK, and both keep receiving on the old one for a while.

use std::time::Duration;

use mcx_client::{CallEnd, CallFailure, CallId, FailureKind};
use obapp_api::SessionCause;
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, Note, PlaneOrder,
    legs::Leg,
    outgoing::RETRIES,
    sessions::{Phase, Session},
    timer::Timer,
};
use crate::{config::Role, user_plane::SessionKey};

/// How long the callee keeps a replaced leg. By its ACK both ends have left that leg.
const CALLEE_DRAIN: Duration = Duration::from_secs(1);
/// How long the caller does, should the callee not end it.
const CALLER_DRAIN: Duration = Duration::from_secs(4);
/// More replaced legs than this, and the oldest goes at once.
const MAX_DRAINING: usize = 2;
/// The first pause after a failed call; it doubles up to 16 times this.
const REDIAL: Duration = Duration::from_millis(200);

const RELEASED: &str = "the far end released the session";

impl Control {
    /// Gives a session the leg that it should have, and closes it if it has none for too long.
    pub(super) fn tend(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        if self.is_out_of_bounds(session.seat) {
            let detail = self.why_unavailable(session.seat);
            return self.close(key, SessionCause::McxNotReachable, &detail);
        }
        if let Some(call) = session.next.filter(|call| self.is_doomed(*call)) {
            let was_accepted = self.legs.get(&call).is_some_and(|leg| !leg.outgoing);
            if was_accepted && session.phase == Phase::Open {
                self.abandon(call);
                return self.tend(key);
            }
            return self.on_leg_failed(call, "the radio has changed".into());
        }
        let active = session.active.and_then(|call| self.legs.get(&call));
        if session.next.is_none() && active.is_some_and(|leg| leg.released) {
            return self.close(key, SessionCause::RemoteReleased, RELEASED);
        }
        if session.phase == Phase::Open {
            self.watch_over(key);
        }
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        if session.next.is_some() {
            return;
        }
        let client = match session.phase {
            Phase::Opening => self.serving_client(session.seat),
            Phase::Open => self.better_client(session),
            Phase::Offered => None,
        };
        if let Some(client) = client
            && self.clients.get(&client).is_some_and(|it| it.is_ready())
            && !self.is_paused(Timer::Redial(key), session.put_off_by, client)
        {
            self.timers.stop(Timer::Redial(key));
            self.dial(key, client);
        }
    }

    pub(super) fn on_confirmed(&mut self, call: CallId) {
        if let Some((key, session)) = self.awaiting(call)
            && session.phase == Phase::Open
        {
            self.promote(key, call);
        }
    }

    /// Sends on the leg that was next.
    pub(super) fn promote(&mut self, key: SessionKey, call: CallId) {
        let (Some(session), Some(leg)) = (self.sessions.get_mut(key), self.legs.get(&call)) else {
            return;
        };
        self.timers.stop(Timer::Leg(call));
        (session.next, session.failures, session.last_failure) = (None, 0, None);
        let drain = if leg.outgoing {
            CALLER_DRAIN
        } else {
            CALLEE_DRAIN
        };
        let domain_of = |leg: &Leg| self.clients.get(&leg.client).map(|client| &client.domain);
        let left = session
            .active
            .and_then(|old| domain_of(self.legs.get(&old)?));
        let seat = self.seats.get(&session.seat);
        if self.config.role == Role::Onboard
            && left != domain_of(leg)
            && left == seat.map(|seat| &seat.domain)
        {
            // It has left the serving domain only for want of a radio there.
            session.follow_to = left.cloned();
        }
        if let Some(old) = session.active.replace(call) {
            info!(session = %session.id, radio = %leg.bearer.radio, "session moved");
            let (id, moved) = (session.id, Note::Moved(leg.bearer.radio.clone()));
            session.draining.push(old);
            let surplus = (session.draining.len() > MAX_DRAINING).then(|| session.draining[0]);
            self.note(id, moved);
            self.start_timer(Timer::Leg(old), drain);
            if let Some(oldest) = surplus {
                self.abandon(oldest);
            }
        }
        self.tend(key);
    }

    pub(super) fn on_call_ended(&mut self, call: CallId, end: CallEnd) {
        let Some(key) = self.legs.get(&call).map(|leg| leg.session) else {
            return;
        };
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let is_active = session.active == Some(call);
        let next = session.next.and_then(|next| self.legs.get(&next));
        let far_end_is_moving = next.is_some_and(|leg| !leg.outgoing);
        let has_other = !is_active && session.active.is_some();
        match end {
            CallEnd::Lost(why) if session.phase == Phase::Offered => {
                self.drop_leg(call, None);
                let detail = format!("the call broke before the application answered: {why}");
                self.close(key, SessionCause::McxNotReachable, &detail);
            }
            CallEnd::Lost(why) if is_active => {
                info!(session = %session.id, why, "session lost its dialog");
                self.lose(call, why);
            }
            CallEnd::Lost(_) => self.drop_leg(call, None),
            // A server may drop the reason from the BYE of a leg that has only been replaced.
            _ if is_active && far_end_is_moving => {
                if let Some(leg) = self.legs.get_mut(&call) {
                    (leg.lost, leg.released) = (true, true);
                }
            }
            _ if has_other => self.drop_leg(call, None),
            _ => {
                self.drop_leg(call, None);
                self.close(key, SessionCause::RemoteReleased, RELEASED);
            }
        }
        self.tend(key);
    }

    /// The leg failed at this end, whatever state it was in.
    pub(super) fn on_leg_failed(&mut self, call: CallId, why: String) {
        let Some(leg) = self.legs.get(&call) else {
            return;
        };
        let (key, outgoing) = (leg.session, leg.outgoing);
        match self.sessions.get(key) {
            Some(session) if session.active == Some(call) => self.lose(call, why),
            Some(session) if session.next == Some(call) && outgoing => {
                self.order(leg.client, ClientOrder::Abandon(call));
                let failure = CallFailure::new(FailureKind::Network, why);
                self.on_call_failed(call, failure);
            }
            Some(session) if session.active.is_none() => {
                self.close(key, SessionCause::McxNotReachable, &why);
            }
            _ => self.abandon(call),
        }
        self.tend(key);
    }

    pub(super) fn on_leg_timeout(&mut self, call: CallId) {
        self.on_leg_failed(call, "the network did not answer".into());
    }

    pub(super) fn on_hold_timeout(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let why = match (&session.last_failure, self.serving_client(session.seat)) {
            (_, None) => self.why_unavailable(session.seat),
            (Some(why), _) => why.clone(),
            (None, _) => "the far end did not return".into(),
        };
        let seconds = self.config.timers.session_hold.as_secs_f64();
        let detail = format!("no way to the far end for {seconds} s: {why}");
        self.close(key, SessionCause::McxNotReachable, &detail);
    }

    /// An open session tries again in time to be saved, even if the server has `asked` for longer.
    pub(super) fn pause_before_redial(&mut self, key: SessionKey, by: ClientKey, asked: Duration) {
        let hold = match self.timers.deadline(Timer::Hold(key)) {
            Some(end) => end.saturating_duration_since(self.now.instant),
            None => self.config.timers.session_hold,
        };
        if let Some(session) = self.sessions.get_mut(key) {
            session.put_off_by = (!asked.is_zero()).then_some(by);
            let asked = match session.phase {
                Phase::Open => asked.min(hold / 2),
                _ => asked,
            };
            let pause = asked + REDIAL * (1 << session.failures.min(4));
            session.failures = session.failures.saturating_add(1);
            self.start_pause(Timer::Redial(key), pause);
        }
    }

    fn lose(&mut self, call: CallId, why: String) {
        let Some(leg) = self.legs.get_mut(&call) else {
            return;
        };
        leg.lost = true;
        if let Some(session) = self.sessions.get_mut(leg.session) {
            session.last_failure = Some(why);
        }
    }

    /// Keeps the user plane and the hold timer in step with the active leg.
    fn watch_over(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let leg = session.active.and_then(|call| self.legs.get(&call));
        // A silent radio is still tried: it may only be in a tunnel.
        let usable = leg.filter(|leg| self.exists(&leg.bearer)).map(|leg| leg.id);
        if self.is_carried(session) {
            self.timers.stop(Timer::Hold(key));
        } else if !self.timers.runs(Timer::Hold(key)) {
            self.start_timer(Timer::Hold(key), self.config.timers.session_hold);
        }
        if let Some(session) = self.sessions.get_mut(key)
            && std::mem::replace(&mut session.sending_on, usable) != usable
        {
            self.act(Action::Plane(PlaneOrder::SendOn(key, usable)));
        }
    }

    /// The client through which an open session should call again, if it should.
    fn better_client(&self, session: &Session) -> Option<ClientKey> {
        let serving = self.serving_client(session.seat);
        let active = session
            .active
            .and_then(|call| Some((call, self.legs.get(&call)?)));
        if self.config.role == Role::Trackside && active.is_none_or(|(_, leg)| leg.lost) {
            // The train knows where it is, and calls.
            return None;
        }
        let Some((call, leg)) = active else {
            return serving;
        };
        let Some(client) = self.clients.get(&leg.client) else {
            return serving;
        };
        let domain = self.seats.get(&session.seat).map(|seat| &seat.domain);
        let left_behind = Some(&client.domain) != domain;
        let must_follow = session.follow_to.as_ref() == domain
            || self.is_evicted(client)
            || self.is_losing_its_radio(client)
            || (session.failures > RETRIES && !self.is_carried(session));
        if left_behind && must_follow && serving.is_some() {
            serving
        } else if self.is_carried(session) && !self.is_doomed(call) {
            None
        } else if self.is_available(leg.client) {
            Some(leg.client)
        } else {
            // The domain that was left is better than none.
            let mut own = self.clients_of(session.seat).map(|(key, _)| key);
            serving.or_else(|| own.find(|key| self.is_available(*key)))
        }
    }
}
