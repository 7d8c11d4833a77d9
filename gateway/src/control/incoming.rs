//! Calls that this gateway takes: a new session (FIS 2.1.3.1.11i), or a new leg for an old one.

use std::net::{IpAddr, SocketAddr};

use mcx_client::{
    Addresses, Answer, CallId, FunctionalAlias, MediaPeer, Party, Rejection, SessionMark,
};
use obapp_api::{
    ApiError, CommunicationCategory, ErrorCause, Event, IncomingSession, RemoteId, SessionCause,
    SessionOriginator,
};
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, PlaneOrder, Profile,
    api::{self, Reply},
    seats::SeatKey,
    sessions::{Phase, Session},
    timer::Timer,
};
use crate::{
    config::{Coupling, Role},
    naming::{Direction, Identities, check_access},
    user_plane::{Flow, SessionKey},
};

const LEAVING: &str = "the called gateway is leaving this domain";

pub(super) struct Invitation {
    pub client: ClientKey,
    pub call: CallId,
    pub caller: Party,
    pub called_alias: Option<FunctionalAlias>,
    pub priority: Option<u32>,
    pub peer: MediaPeer,
    pub mark: Option<SessionMark>,
}

type Refusal = (Rejection, String);

impl Control {
    pub(super) fn on_invitation(&mut self, invitation: Invitation) {
        let (client, call) = (invitation.client, invitation.call);
        if let Err((rejection, why)) = self.consider(&invitation) {
            let caller = Identities::from(&invitation.caller).shown("");
            info!(caller, why, "incoming call refused");
            self.order(client, ClientOrder::Reject(call, rejection, why));
        }
    }

    /// The application accepts an incoming session at its address `local`, or rejects it.
    pub(super) fn answer_session(&mut self, key: SessionKey, local: Option<IpAddr>) -> api::Answer {
        let Some(session) = self.sessions.get(key) else {
            return Ok(Reply::Done);
        };
        match (session.phase, local) {
            (Phase::Offered, None) => {
                self.end_session(
                    key,
                    Rejection::Declined,
                    "the application rejected the session",
                );
                Ok(Reply::Done)
            }
            (Phase::Offered, Some(local)) => {
                self.check_local_address(&session.profile, local)?;
                self.accept(key, Some(local))
                    .map_err(|why| ApiError::new(ErrorCause::Unavailable, why))?;
                Ok(self.describe_session(key))
            }
            // The answer to a repeated PUT may have been lost.
            (Phase::Open, Some(_)) if !session.is_outgoing() && session.local == local => {
                Ok(self.describe_session(key))
            }
            _ => {
                let detail = "sessionId: this session waits for no answer; DELETE closes it";
                Err(ApiError::new(ErrorCause::Conflict, detail))
            }
        }
    }

    pub(super) fn on_answer_timeout(&mut self, key: SessionKey) {
        let seconds = self.config.timers.answer.as_secs_f64();
        let detail = format!("the called application did not answer within {seconds} s");
        self.close(key, SessionCause::AnswerTimeout, &detail);
    }

    fn consider(&mut self, invitation: &Invitation) -> Result<(), Refusal> {
        let client = (self.clients.get(&invitation.client))
            .filter(|client| !client.stopping && !self.stopping && client.bearer.is_some())
            .ok_or((Rejection::NotReachable, LEAVING.into()))?;
        let (seat, qos) = (client.seat, client.profile.category.qos);
        if self
            .leg_socket(invitation.client, qos, Some(invitation.peer))
            .is_none()
        {
            let why = "the called gateway has no address in the family of the offered tunnel";
            return Err((Rejection::BadMedia, why.into()));
        }
        match (self.continued_session(seat, invitation), &invitation.mark) {
            (Some(key), _) => self.continue_session(key, invitation),
            (None, Some(mark)) if mark.leg > 1 => Err((
                Rejection::Declined,
                "the far end no longer has this session".into(),
            )),
            (None, _) => self.offer_session(invitation),
        }
    }

    /// The session that a call is meant to move: the one with its mark. A caller that sends no
    /// marks moves the one that it holds under the same alias in another domain.
    fn continued_session(&self, seat: SeatKey, invitation: &Invitation) -> Option<SessionKey> {
        if let Some(mark) = &invitation.mark {
            return self.sessions.marked(seat, &mark.id);
        }
        let alias = invitation.caller.alias.as_ref()?;
        let unmarked = self
            .sessions
            .called_by(seat, &invitation.caller, |run| run.is_none());
        unmarked.into_iter().rfind(|key| {
            self.sessions.get(*key).is_some_and(|session| {
                session
                    .peer
                    .alias
                    .as_ref()
                    .is_some_and(|known| known.host() != alias.host())
                    && self.is_same_party(&session.peer, &invitation.caller)
            })
        })
    }

    /// The same user or, in configured domains, the same alias (FIS 3.4.3.1.3).
    fn is_same_party(&self, known: &Party, caller: &Party) -> bool {
        let configured = |host: &str| {
            self.config
                .domains
                .values()
                .any(|domain| domain.mcx.sip_domain == host)
        };
        if known.mcdata_id.is_some() && known.mcdata_id == caller.mcdata_id {
            return true;
        }
        match (&known.alias, &caller.alias) {
            (Some(known), Some(shown)) => {
                known.user() == shown.user() && configured(known.host()) && configured(shown.host())
            }
            (Some(_), None) => false,
            // It never showed an alias, so the mark is all that there is: nobody else has seen it.
            (None, _) => caller
                .mcdata_id
                .as_ref()
                .is_some_and(|id| configured(id.host())),
        }
    }

    fn continue_session(
        &mut self,
        key: SessionKey,
        invitation: &Invitation,
    ) -> Result<(), Refusal> {
        let Some(session) = self.sessions.get(key) else {
            return Ok(());
        };
        if session.phase == Phase::Opening {
            return Err((
                Rejection::NotAllowed,
                "an application cannot call itself".into(),
            ));
        }
        if !self.is_same_party(&session.peer, &invitation.caller) {
            let why =
                "only the same user, or the same alias in a configured domain, may move a session";
            return Err((Rejection::NotAllowed, why.into()));
        }
        let generation = invitation
            .mark
            .as_ref()
            .map_or(session.peer_generation, |mark| mark.leg);
        let rival = session
            .next
            .and_then(|call| Some((call, self.legs.get(&call)?.outgoing)));
        // When both ends call at once, the one that opened the session wins.
        let outranked = session.is_outgoing() && matches!(rival, Some((_, true)));
        if outranked || generation < session.peer_generation {
            return Err((Rejection::Busy, "a newer call moves this session".into()));
        }
        let phase = session.phase;
        if let Some((call, _)) = rival {
            self.abandon(call);
        }
        self.add_leg(
            key,
            invitation.client,
            invitation.call,
            Some(invitation.peer),
        );
        let domain = self
            .clients
            .get(&invitation.client)
            .map(|client| client.domain.clone());
        if let Some(session) = self.sessions.get_mut(key) {
            session.peer_generation = generation;
            let alias = invitation
                .caller
                .alias
                .clone()
                .or(session.peer.alias.take());
            session.peer = invitation.caller.clone();
            session.peer.alias = alias;
            session.peer_domain = domain;
        }
        if phase == Phase::Open {
            self.accept_leg(key, invitation.call);
        }
        Ok(())
    }

    fn offer_session(&mut self, invitation: &Invitation) -> Result<(), Refusal> {
        let Some(client) = self.clients.get(&invitation.client) else {
            return Ok(());
        };
        if self.is_losing_its_radio(client) {
            return Err((Rejection::NotReachable, LEAVING.into()));
        }
        let (profile, seat, domain) = (client.profile.clone(), client.seat, client.domain.clone());
        let (caller, called) = (
            Identities::from(&invitation.caller),
            invitation.called_alias.as_ref(),
        );
        check_access(&profile.app.access, Direction::Incoming, caller, called)
            .map_err(|denial| (Rejection::NotAllowed, denial.reason))?;
        let answers_itself =
            profile.app.coupling == Coupling::SuperLoose && self.config.role == Role::Trackside;
        if !answers_itself && self.binding_of(&profile).is_none() {
            return Err((
                Rejection::NotReachable,
                "the called application is not bound".into(),
            ));
        }
        self.close_sessions_of_earlier_run(seat, invitation);

        let shown = caller.shown(self.sip_domain(&domain));
        let remote_id = RemoteId::lossy(shown.as_deref().unwrap_or("anonymous"));
        let communication = communication_of(&profile, invitation.priority);
        let mut session = Session::new(
            &profile,
            seat,
            SessionOriginator::Remote,
            remote_id,
            communication,
        );
        self.make_room(&profile, session.qos.priority)
            .map_err(|limit| (Rejection::Busy, limit))?;
        session.priority = invitation.priority;
        session.peer = invitation.caller.clone();
        session.peer_domain = Some(domain);
        session.own_alias = called
            .cloned()
            .or(self.active_aliases(invitation.client).into_iter().next());
        if let Some(mark) = &invitation.mark {
            session.mark = mark.id.clone();
            session.peer_instance = Some(mark.instance.clone());
        }
        let mut offer = IncomingSession::new(session.id, session.remote_id.clone(), communication);
        offer.requested_priority = session.priority;
        offer.remote_identity = self.identity_of(&session.peer);

        let key = SessionKey(self.next_serial());
        self.add_session(key, session);
        self.add_leg(
            key,
            invitation.client,
            invitation.call,
            Some(invitation.peer),
        );
        if !answers_itself {
            self.start_timer(Timer::Answer(key), self.config.timers.answer);
            self.notify_app(&profile, Event::IncomingSession(offer));
        } else if let Err(why) = self.accept(key, None) {
            self.end_session(key, Rejection::Busy, &why);
        }
        Ok(())
    }

    /// A gateway that has restarted has forgotten its sessions, and could not say so.
    fn close_sessions_of_earlier_run(&mut self, seat: SeatKey, invitation: &Invitation) {
        let Some(mark) = &invitation.mark else {
            return;
        };
        let earlier = |run: Option<&str>| run.is_some_and(|run| run != mark.instance);
        for key in self.sessions.called_by(seat, &invitation.caller, earlier) {
            // Others may share the alias.
            let user = &invitation.caller.mcdata_id;
            if self
                .sessions
                .get(key)
                .is_some_and(|session| session.peer.mcdata_id == *user)
            {
                self.close(
                    key,
                    SessionCause::RemoteReleased,
                    "the far gateway has restarted",
                );
            }
        }
    }

    /// Opens an offered session in both families, since the call does not say which one it is for.
    fn accept(&mut self, key: SessionKey, named: Option<IpAddr>) -> Result<(), String> {
        let Some((profile, call)) = self
            .sessions
            .get(key)
            .and_then(|s| Some((s.profile.clone(), s.next?)))
        else {
            return Ok(());
        };
        let network = profile.app.network.as_ref();
        let own = network.map_or(&profile.app.addresses, |network| &network.dns);
        let mut locals: Vec<IpAddr> = Vec::new();
        for &address in named.iter().chain(own) {
            if !locals
                .iter()
                .any(|local| local.is_ipv6() == address.is_ipv6())
            {
                locals.push(address);
            }
        }
        let (mut flows, mut addresses, mut first) = (Vec::new(), Addresses::default(), None);
        for local in locals {
            // Every train has the same LAN addresses, so the caller is always known by a pool address.
            let Some(remote) = self.addresses.claim_pooled(key, local) else {
                self.addresses.release(key);
                return Err("lan.pools of the called gateway has no free address".into());
            };
            first.get_or_insert((local, remote));
            if let Some(network) = network {
                let mut prefixes = network.prefixes.clone();
                prefixes.retain(|prefix| prefix.addr().is_ipv6() == local.is_ipv6());
                flows.push(Flow::FromNetwork { prefixes, remote });
                addresses = with_dns_server(addresses, local);
            } else {
                flows.push(Flow::Host {
                    local,
                    remote,
                    far: None,
                });
                addresses = with_data_host(addresses, local);
            }
        }
        if let Some(session) = self.sessions.get_mut(key) {
            (session.local, session.destination) = first.unzip();
            (session.phase, session.addresses) = (Phase::Open, addresses);
            info!(application = %profile.app.name, session = %session.id, remote = %session.remote_id, "session accepted");
        }
        self.timers.stop(Timer::Answer(key));
        self.act(Action::Plane(PlaneOrder::SetSession(key, flows)));
        self.accept_leg(key, call);
        Ok(())
    }

    fn accept_leg(&mut self, key: SessionKey, call: CallId) {
        let (Some(session), Some(leg)) = (self.sessions.get(key), self.legs.get(&call)) else {
            return;
        };
        let mut answer = Answer::new(SocketAddr::new(leg.socket.local, 0), session.addresses);
        let shown = session.own_alias.as_ref().map(FunctionalAlias::user);
        let mut active = self.active_aliases(leg.client).into_iter();
        answer.own_alias = active.find(|alias| Some(alias.user()) == shown);
        let offered = leg.offered;
        self.order(
            leg.client,
            ClientOrder::Accept(call, leg.id, leg.socket.clone(), answer),
        );
        if let Some(peer) = offered {
            self.connect_leg(call, peer);
        }
        self.tend(key);
    }
}

/// FIS 2.1.3.1.15
pub(super) fn with_data_host(addresses: Addresses, host: IpAddr) -> Addresses {
    match host {
        IpAddr::V4(host) => Addresses {
            data_host_v4: Some(host),
            ..addresses
        },
        IpAddr::V6(host) => Addresses {
            data_host_v6: Some(host),
            ..addresses
        },
    }
}

fn with_dns_server(addresses: Addresses, server: IpAddr) -> Addresses {
    match server {
        IpAddr::V4(server) => Addresses {
            dns_v4: Some(server),
            ..addresses
        },
        IpAddr::V6(server) => Addresses {
            dns_v6: Some(server),
            ..addresses
        },
    }
}

/// A call carries only a priority, which tells the category where the configuration sets them apart.
fn communication_of(profile: &Profile, priority: Option<u32>) -> CommunicationCategory {
    use CommunicationCategory::{DataBasic, DataCritical, VideoBasic, VideoCritical};
    // SUBSET-037-3 has ETCS and ATO ask for critical data.
    let usual = match profile.app.category.as_str() {
        "etcs" | "ato" => DataCritical,
        _ => DataBasic,
    };
    [usual, DataCritical, DataBasic, VideoCritical, VideoBasic]
        .into_iter()
        .find(|category| Some(profile.category.qos_for(*category).priority) == priority)
        .unwrap_or(usual)
}
