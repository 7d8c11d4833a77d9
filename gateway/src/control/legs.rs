//! Legs: the client, dialog, socket and radio that carry a session, and how one replaces another.
//!
//! A border crossing, a radio failover and the end of a tunnel are all the same here: the end whose
//! leg is no longer the right one calls again, with the session's mark. The caller sends on the new
//! leg from the 200, the callee from the ACK, and both keep receiving on the old one for a while.

use std::{net::IpAddr, time::Duration};

use mcx_client::{CallEnd, CallFailure, CallId, FailureKind, MediaPeer};
use obapp_api::SessionCause;
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, PlaneOrder, Review,
    radios::Bearer,
    sessions::{Phase, Session},
    timer::Timer,
};
use crate::{
    config::{Qos, Role},
    user_plane::{LegId, LegSocket, Peer, SessionKey},
};

/// How long the callee keeps a replaced leg. By its ACK both ends have left that leg.
const CALLEE_DRAIN: Duration = Duration::from_secs(1);
/// How long the caller does, should the callee not end it.
const CALLER_DRAIN: Duration = Duration::from_secs(4);
/// More replaced legs than this, and the oldest goes at once.
const MAX_DRAINING: usize = 2;
/// The first pause after a failed call; it doubles up to 16 times this.
const REDIAL: Duration = Duration::from_millis(200);

pub(super) struct Leg {
    pub id: LegId,
    pub session: SessionKey,
    pub client: ClientKey,
    pub bearer: Bearer,
    /// This end made the call.
    pub outgoing: bool,
    pub socket: LegSocket,
    /// From the offer of an incoming call.
    pub offered: Option<MediaPeer>,
    /// The dialog is gone, although the tunnel may still work.
    pub lost: bool,
}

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
            return self.on_leg_failed(call, "the radio has changed".into());
        }
        if session.phase == Phase::Open {
            self.watch_over(key);
        }
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        if session.next.is_some() || self.timers.runs(Timer::Redial(key)) {
            return;
        }
        let client = match session.phase {
            Phase::Opening => self.serving_client(session.seat),
            Phase::Open => self.better_client(session),
            Phase::Offered => None,
        };
        if let Some(client) =
            client.filter(|key| self.clients.get(key).is_some_and(|c| c.is_ready()))
        {
            self.dial(key, client);
        }
    }

    /// Makes a leg the session's next, on its client's radio. `far` is the address of an offer.
    pub(super) fn add_leg(
        &mut self,
        key: SessionKey,
        client_key: ClientKey,
        call: CallId,
        offered: Option<MediaPeer>,
    ) -> Option<(LegId, LegSocket)> {
        let socket = self.leg_socket(client_key, self.sessions.get(key)?.qos, offered)?;
        let id = LegId(self.next_serial());
        let bearer = self.clients.get(&client_key)?.bearer.clone()?;
        self.sessions.get_mut(key)?.next = Some(call);
        let leg = Leg {
            id,
            session: key,
            client: client_key,
            bearer,
            outgoing: offered.is_none(),
            socket: socket.clone(),
            offered,
            lost: false,
        };
        self.count_leg(&leg, 1);
        self.legs.insert(call, leg);
        Some((id, socket))
    }

    /// `None` if the client's radio has no address in the family of the offer.
    pub(super) fn leg_socket(
        &self,
        client: ClientKey,
        qos: Qos,
        offered: Option<MediaPeer>,
    ) -> Option<LegSocket> {
        let client = self.clients.get(&client)?;
        let radio = self.radios.get(&client.bearer.as_ref()?.radio)?;
        let link = radio.status.link.as_ref()?;
        let of_family = |ipv4: bool| {
            link.addresses
                .iter()
                .copied()
                .find(|own: &IpAddr| own.is_ipv4() == ipv4)
        };
        let local = match offered {
            Some(peer) => of_family(peer.address.is_ipv4())?,
            None => of_family(client.prefers_ipv4).or(of_family(!client.prefers_ipv4))?,
        };
        Some(LegSocket {
            radio: radio.index,
            interface: link.interface.clone(),
            local,
            link_mtu: link.mtu,
            dscp: qos.dscp,
            priority: u32::MAX - qos.priority,
        })
    }

    pub(super) fn connect_leg(&mut self, call: CallId, peer: MediaPeer) {
        if let Some(leg) = self.legs.get(&call) {
            let peer = Peer {
                address: peer.address,
                source_port: peer.source_port,
                link_mtu: peer.link_mtu,
            };
            self.act(Action::Plane(PlaneOrder::ConnectLeg(
                leg.id,
                leg.session,
                peer,
            )));
        }
    }

    /// The session that `call` is about to carry.
    pub(super) fn awaiting(&self, call: CallId) -> Option<(SessionKey, &Session)> {
        let key = self.legs.get(&call)?.session;
        let session = self.sessions.get(key)?;
        (session.next == Some(call)).then_some((key, session))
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
        if let Some(old) = session.active.replace(call) {
            info!(session = %session.id, radio = %leg.bearer.radio, "session moved");
            session.draining.push(old);
            let surplus = (session.draining.len() > MAX_DRAINING).then(|| session.draining[0]);
            self.start_timer(Timer::Leg(old), drain);
            if let Some(oldest) = surplus {
                self.abandon(oldest);
            }
        }
        self.tend(key);
    }

    pub(super) fn on_call_ended(&mut self, call: CallId, end: CallEnd) {
        let Some(leg) = self.legs.get_mut(&call) else {
            return;
        };
        let key = leg.session;
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let is_active = session.active == Some(call);
        let other = if is_active {
            session.next
        } else {
            session.active
        };
        let why = match end {
            CallEnd::Lost(why) => Some(why),
            // A server may drop the reason from the BYE of a leg that has only been replaced.
            _ if other.is_some_and(|other| {
                self.legs
                    .get(&other)
                    .is_some_and(|leg| !is_active || !leg.outgoing)
            }) =>
            {
                Some("the far end has replaced the call".to_owned())
            }
            _ if session.draining.contains(&call) => Some(String::new()),
            _ => None,
        };
        match why.filter(|_| session.phase != Phase::Offered) {
            Some(why) if is_active => {
                info!(session = %session.id, why, "session lost its dialog");
                self.lose(call, why);
            }
            Some(_) => self.drop_leg(call, None),
            None => {
                self.drop_leg(call, None);
                self.close(
                    key,
                    SessionCause::RemoteReleased,
                    "the far end released the session",
                );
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
                let failure = CallFailure {
                    kind: FailureKind::Network,
                    status: None,
                    detail: why,
                };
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

    pub(super) fn pause_before_redial(&mut self, key: SessionKey) {
        if let Some(session) = self.sessions.get_mut(key) {
            let pause = REDIAL * (1 << session.failures.min(4));
            session.failures = session.failures.saturating_add(1);
            self.start_timer(Timer::Redial(key), pause);
        }
    }

    /// Ends a leg, but not its session.
    pub(super) fn abandon(&mut self, call: CallId) {
        self.drop_leg(call, Some(ClientOrder::Abandon(call)));
    }

    /// Forgets a leg and closes its socket. `order` ends its dialog.
    pub(super) fn drop_leg(&mut self, call: CallId, order: Option<ClientOrder>) {
        let Some(leg) = self.legs.remove(&call) else {
            return;
        };
        if let Some(session) = self.sessions.get_mut(leg.session) {
            session.active.take_if(|active| *active == call);
            session.next.take_if(|next| *next == call);
            session.draining.retain(|old| *old != call);
        }
        if let Some(order) = order.filter(|_| !leg.lost) {
            self.order(leg.client, order);
        }
        self.timers.stop(Timer::Leg(call));
        self.act(Action::Plane(PlaneOrder::CloseLeg(leg.id)));
        self.count_leg(&leg, -1);
    }

    /// Whether packets can be trusted to take the session's active leg.
    pub(super) fn is_carried(&self, session: &Session) -> bool {
        let leg = session.active.and_then(|call| self.legs.get(&call));
        leg.is_some_and(|leg| !leg.lost && self.works(&leg.bearer))
    }

    /// Whether the leg's client has left the bearer on which the call began.
    pub(super) fn is_doomed(&self, call: CallId) -> bool {
        self.legs.get(&call).is_some_and(|leg| {
            let bearer = self
                .clients
                .get(&leg.client)
                .and_then(|client| client.bearer.as_ref());
            bearer != Some(&leg.bearer)
        })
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
        let must_follow = session.follow_to.as_ref() == domain || self.is_evicted(client);
        if left_behind && must_follow && serving.is_some() {
            serving
        } else if self.is_carried(session) && !self.is_doomed(call) {
            None
        } else if self.is_available(leg.client) {
            Some(leg.client)
        } else {
            serving
        }
    }

    /// The pool and the radios care only whether there are legs, except on a radio being vacated.
    fn count_leg(&mut self, leg: &Leg, change: isize) {
        let count = |legs: &mut usize| {
            let before = *legs;
            *legs = legs.saturating_add_signed(change);
            before == 0 || *legs == 0
        };
        let client = self
            .clients
            .get_mut(&leg.client)
            .is_some_and(|client| count(&mut client.legs));
        let radio = (self.radios.get_mut(&leg.bearer.radio))
            .is_some_and(|radio| count(&mut radio.legs) || radio.leaving_for.is_some());
        if client || radio {
            self.doubt(Review::Pool);
        }
    }
}
