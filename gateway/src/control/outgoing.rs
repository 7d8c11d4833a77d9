//! Calls that this gateway makes: to open a session (FIS 2.1.3), or to move one.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use ipnet::IpNet;
use mcx_client::{
    Addresses, CallFailure, CallId, FailureKind, MediaPeer, Offer, Party, SessionMark, Target,
};
use obapp_api::{
    ApiError, ErrorCause, Event, FinalAnswer, SessionCause, SessionOpened, SessionOriginator,
    SessionReceipt, SessionRequest, SessionStatus,
};
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, PlaneOrder, Profile,
    api::{Answer, Reply},
    bindings::{forbidden, ill_formed},
    incoming::with_data_host,
    seats::SeatKey,
    sessions::{Phase, Session},
    timer::Timer,
};
use crate::{
    config::DomainName,
    naming::{self, Direction, Identities, Invalid, Remote, check_access},
    user_plane::{Flow, SessionKey},
};

/// How often a new session's call is repeated after the network has failed it.
pub(super) const RETRIES: u32 = 2;
/// SIP's refusal of the offered media.
const NOT_ACCEPTABLE_HERE: u16 = 488;
/// How a gateway says that it no longer has the session that a call would move.
const DECLINE: u16 = 603;

/// Why a session that was answered cannot be used.
type Unusable = (SessionCause, String);

impl Control {
    pub(super) fn open_session(
        &mut self,
        profile: &Arc<Profile>,
        request: SessionRequest,
    ) -> Answer {
        let seat = self.acting_seat(profile)?;
        self.check_local_address(profile, request.local_address)?;
        let (remote_id, communication) = (request.remote_id, request.communication_category);
        let mut session = Session::new(
            profile,
            seat,
            SessionOriginator::Local,
            remote_id,
            communication,
        );
        session.local = Some(request.local_address);
        let domain = self
            .seats
            .get(&seat)
            .map_or(&self.transition.serving, |seat| &seat.domain);
        let remote = self
            .resolve(&session, domain)
            .map_err(|why| ill_formed("remoteId", why))?;
        let seat = self.presenting_seat(profile, seat, &remote);
        session.seat = seat;

        let mut receipt = SessionReceipt::new(session.id, SessionStatus::InProgress);
        if let Some((status, detail)) = self.obstacle(profile, seat, &remote) {
            (receipt.session_status, receipt.detail) = (status, Some(detail));
            return Ok(Reply::SessionReceipt(receipt));
        }
        self.make_room(profile, session.qos.priority)
            .map_err(|limit| {
                ApiError::new(
                    ErrorCause::TooManyRequests,
                    format!("{limit}; close one first"),
                )
            })?;
        let key = SessionKey(self.next_serial());
        self.start_opening(key, session);
        Ok(Reply::SessionReceipt(receipt))
    }

    /// The seat in whose name an application calls: its driver's, else its equipment's.
    pub(super) fn acting_seat(&self, profile: &Profile) -> Result<SeatKey, ApiError> {
        let app = self.apps.get(&profile.app.name);
        (self
            .driver_of(profile)
            .or(app.and_then(|app| app.equipment)))
        .ok_or_else(|| {
            forbidden("a tight-coupled application does that through its own MCX client")
        })
    }

    pub(super) fn start_opening(&mut self, key: SessionKey, mut session: Session) {
        let goal = self.transition.target().unwrap_or(&self.transition.serving);
        let seat = self.seats.get(&session.seat);
        if self.travels(&session.profile) && seat.is_some_and(|seat| seat.domain != *goal) {
            session.follow_to = Some(goal.clone());
        }
        self.add_session(key, session);
        self.start_timer(Timer::Setup(key), self.config.timers.session_setup);
        self.tend(key);
    }

    pub(super) fn dial(&mut self, key: SessionKey, client_key: ClientKey) {
        let (Some(session), Some(client)) = (self.sessions.get(key), self.clients.get(&client_key))
        else {
            return;
        };
        let remote = session
            .is_outgoing()
            .then(|| self.resolve(session, &client.domain).ok())
            .flatten();
        // The peer's own ID saves the round trip that resolves an alias, and finds the same holder.
        let known = session.peer.mcdata_id.clone().map(Target::User);
        let named = remote.as_ref().map(|remote| remote.target.clone());
        // In another domain the alias comes first (FIS 4.1.6.3.8), but may be unknown there or another's.
        let to_known_peer = known.is_some()
            && (named.is_none()
                || session.peer_domain.as_ref() == Some(&client.domain)
                || session.failures % 2 == 1);
        let target = if to_known_peer { known } else { named };
        let active = self.active_aliases(client_key);
        let shown_before = session.own_alias.as_ref().map(|alias| alias.user());
        let own_alias = (active
            .iter()
            .find(|alias| Some(alias.user()) == shown_before))
        .or_else(|| remote.as_ref()?.own_alias(&active))
        .cloned();
        let call = CallId::next();
        let leg = target
            .as_ref()
            .and_then(|_| self.add_leg(key, client_key, call, None));
        let (Some(target), Some((leg, socket)), Some(session)) =
            (target, leg, self.sessions.get_mut(key))
        else {
            return;
        };
        if let Some(leg) = self.legs.get_mut(&call) {
            leg.to_known_peer = to_known_peer;
        }
        let is_move = session.phase == Phase::Open;
        session.generation = session.generation.saturating_add(is_move.into());
        let mut offer = Offer::new(
            target,
            session.qos.priority,
            SocketAddr::new(socket.local, 0),
        );
        session.own_alias = own_alias.clone().or(session.own_alias.take());
        offer.own_alias = own_alias;
        offer.mark = Some(SessionMark::new(
            &session.mark,
            session.generation,
            &self.instance,
        ));
        self.order(client_key, ClientOrder::Call(call, leg, socket, offer));
        if is_move {
            self.start_timer(Timer::Leg(call), self.config.timers.session_setup);
        }
    }

    pub(super) fn on_answered(&mut self, call: CallId, peer: MediaPeer, far: Addresses, by: Party) {
        let Some((key, session)) = self.awaiting(call) else {
            return;
        };
        let client = self
            .legs
            .get(&call)
            .and_then(|leg| self.clients.get(&leg.client));
        let Some(domain) = client.map(|client| client.domain.clone()) else {
            return;
        };
        let is_new = session.phase == Phase::Opening;
        let remote = session
            .is_outgoing()
            .then(|| self.resolve(session, &domain).ok())
            .flatten();
        if let Some(session) = self.sessions.get_mut(key) {
            session.peer = with_target(by, remote.as_ref(), &session.peer);
            session.peer_domain = Some(domain);
        }
        let networks = remote.map(|remote| remote.networks).unwrap_or_default();
        if is_new && let Err((cause, detail)) = self.establish(key, far, networks) {
            return self.close(key, cause, &detail);
        }
        self.connect_leg(call, peer);
        self.promote(key, call);
        if is_new {
            self.announce_success(key);
        }
    }

    pub(super) fn on_call_failed(&mut self, call: CallId, failure: CallFailure) {
        let (Some((key, session)), Some(leg)) = (self.awaiting(call), self.legs.get(&call)) else {
            return;
        };
        let (phase, failures) = (session.phase, session.failures);
        // Another gateway may answer for an alias; only the peer's own word ends the session.
        let from_peer = leg.to_known_peer || session.peer.mcdata_id.is_none();
        let (client, was_ipv4) = (leg.client, leg.socket.local.is_ipv4());
        let overtaken = self.is_doomed(call);
        self.drop_leg(call, None);
        let wrong_family = failure.status == Some(NOT_ACCEPTABLE_HERE);
        if wrong_family && let Some(client) = self.clients.get_mut(&client) {
            client.prefers_ipv4 = !was_ipv4;
        }
        let passing = failure.kind == FailureKind::Network || wrong_family;
        let asked = failure.retry_after.unwrap_or_default();
        self.put_off_link(key, client, asked);
        let is_final = match phase {
            Phase::Opening if !overtaken && asked >= self.config.timers.session_setup => true,
            Phase::Opening => !(passing && (overtaken || failures < RETRIES)),
            _ => failure.status == Some(DECLINE) && from_peer,
        };
        if is_final {
            let cause = match failure.kind {
                _ if phase == Phase::Open => SessionCause::RemoteReleased,
                FailureKind::Declined => SessionCause::RemoteDeclined,
                FailureKind::NotReachable => SessionCause::RemoteNotReachable,
                FailureKind::NotAllowed => SessionCause::RemoteNotAllowed,
                _ => SessionCause::McxNotReachable,
            };
            return self.close(key, cause, &failure.detail);
        }
        if let Some(session) = self.sessions.get_mut(key) {
            info!(session = %session.id, why = failure.detail, "call failed");
            session
                .follow_to
                .take_if(|_| !passing && failures >= RETRIES);
            session.last_failure = Some(failure.detail);
        }
        if !overtaken {
            self.pause_before_redial(key, client, asked);
        }
        self.tend(key);
    }

    pub(super) fn on_setup_timeout(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let why = match (session.next, self.serving_client(session.seat)) {
            (Some(_), _) => "neither the network nor the far end answered".to_owned(),
            (None, None) => self.why_unavailable(session.seat),
            (None, Some(_)) => {
                (session.last_failure.clone()).unwrap_or("the client is registering".into())
            }
        };
        let seconds = self.config.timers.session_setup.as_secs_f64();
        self.close(
            key,
            SessionCause::McxNotReachable,
            &format!("not set up within {seconds} s: {why}"),
        );
    }

    /// What the session's `remoteId` stands for in `domain` (FIS 2.1.3.1.4).
    fn resolve(&self, session: &Session, domain: &DomainName) -> Result<Remote, Invalid> {
        let (rules, numbers) = (&session.profile.app.remotes, &self.config.gsmr_numbers);
        naming::resolve(
            rules,
            numbers,
            session.remote_id.as_str(),
            self.sip_domain(domain),
        )
    }

    /// Why a well-formed request is not taken up.
    fn obstacle(
        &self,
        profile: &Profile,
        seat: SeatKey,
        remote: &Remote,
    ) -> Option<(SessionStatus, String)> {
        if self.binding_of(profile).is_none() {
            let detail = "the application is not bound; open its event stream first";
            return Some((SessionStatus::NotRegistered, detail.into()));
        }
        let Some(client) = self.serving_client(seat) else {
            let has_radio = self
                .clients_of(seat)
                .any(|(_, client)| client.bearer.as_ref().is_some_and(|b| self.works(b)));
            let status = match has_radio {
                true => SessionStatus::NotRegistered,
                false => SessionStatus::NetworkNotReady,
            };
            return Some((status, self.why_unavailable(seat)));
        };
        let active = self.active_aliases(client);
        let (far, own) = (Identities::from(&remote.target), remote.own_alias(&active));
        let denial = check_access(&profile.app.access, Direction::Outgoing, far, own).err()?;
        Some((SessionStatus::Rejected, denial.reason))
    }

    /// Opens a session whose first call has been answered with the addresses `far`.
    fn establish(
        &mut self,
        key: SessionKey,
        far: Addresses,
        networks: Vec<IpNet>,
    ) -> Result<(), Unusable> {
        let Some((session, local)) = self.sessions.get(key).and_then(|s| Some((s, s.local?)))
        else {
            return Ok(());
        };
        // Only now is it known who holds an alias.
        let (rules, own) = (&session.profile.app.access, session.own_alias.as_ref());
        check_access(rules, Direction::Outgoing, (&session.peer).into(), own)
            .map_err(|denial| (SessionCause::RemoteNotAllowed, denial.reason))?;
        let (destination, flow) = self.flow_to(key, local, far, networks)?;
        if let Some(session) = self.sessions.get_mut(key) {
            session.phase = Phase::Open;
            session.destination = Some(destination);
            session.addresses = with_data_host(Addresses::default(), local);
        }
        self.timers.stop(Timer::Setup(key));
        self.act(Action::Plane(PlaneOrder::SetSession(key, vec![flow])));
        Ok(())
    }

    /// The address for the application (FIS 2.1.3.1.11iii, .11iv), and the packets that it may send.
    fn flow_to(
        &mut self,
        key: SessionKey,
        local: IpAddr,
        far: Addresses,
        mut prefixes: Vec<IpNet>,
    ) -> Result<(IpAddr, Flow), Unusable> {
        let (family, host, dns) = match local {
            IpAddr::V4(_) => (
                "IPv4",
                far.data_host_v4.map(IpAddr::V4),
                far.dns_v4.map(IpAddr::V4),
            ),
            IpAddr::V6(_) => (
                "IPv6",
                far.data_host_v6.map(IpAddr::V6),
                far.dns_v6.map(IpAddr::V6),
            ),
        };
        let fixed = self.links.get(&key).map(|link| link.config.address);
        if let Some(host) = host.filter(|_| prefixes.is_empty() || dns.is_none() || fixed.is_some())
        {
            let remote = match fixed {
                Some(address) => Some(address),
                None if self.is_used_here(host) => self.addresses.claim_pooled(key, local),
                None => self.addresses.claim_host(key, local, host),
            };
            let detail = || format!("lan.pools has no free {family} address");
            let remote = remote.ok_or_else(|| (SessionCause::LocalReleased, detail()))?;
            return Ok((
                remote,
                Flow::Host {
                    local,
                    remote,
                    far: Some(host),
                },
            ));
        }
        let dns = dns
            .filter(|dns| fixed.is_none() && self.addresses.is_foreign(*dns))
            .ok_or_else(|| {
                let detail = format!("the far end gave no {family} address that can be used here");
                (SessionCause::RemoteNotReachable, detail)
            })?;
        prefixes.retain(|prefix| prefix.addr().is_ipv6() == local.is_ipv6());
        if !prefixes.iter().any(|prefix| prefix.contains(&dns)) {
            prefixes.push(dns.into());
        }
        self.addresses
            .claim_network(key, local, &prefixes)
            .map_err(|taken| {
                let detail = format!(
                    "another session of {local} already reaches {taken}; use or close that one"
                );
                (SessionCause::LocalReleased, detail)
            })?;
        Ok((dns, Flow::ToNetwork { local, prefixes }))
    }

    /// Packets for such an address would end at the gateway itself, at an application behind a
    /// router on the LAN, or in a super-loose link.
    fn is_used_here(&self, address: IpAddr) -> bool {
        let mut links = self
            .radios
            .values()
            .filter_map(|radio| radio.status.link.as_ref());
        links.any(|link| link.addresses.contains(&address))
            || self.config.applications.values().any(|app| {
                app.addresses.contains(&address)
                    || app.links.iter().any(|link| link.address == address)
            })
    }

    fn announce_success(&mut self, key: SessionKey) {
        let Some(session) = self.sessions.get(key) else {
            return;
        };
        let next_hop = session
            .local
            .and_then(|local| self.config.lan.next_hop(local));
        let (Some(next_hop), Some(destination)) = (next_hop, session.destination) else {
            return;
        };
        let profile = session.profile.clone();
        info!(application = %profile.app.name, session = %session.id, remote = %session.remote_id, %destination, "session open");
        let mut opened = SessionOpened::new(session.id, next_hop, destination);
        opened.requested_priority = session.priority;
        opened.remote_identity = self.identity_of(&session.peer);
        self.notify_app(&profile, Event::FinalAnswer(FinalAnswer::Success(opened)));
        self.on_link_opened(key);
    }
}

/// Who answered. What the answer leaves out is taken from what was dialled or known before.
fn with_target(mut party: Party, remote: Option<&Remote>, before: &Party) -> Party {
    match remote.map(|remote| &remote.target) {
        Some(Target::Alias(alias)) => party.alias = party.alias.or(Some(alias.clone())),
        Some(Target::User(user)) => party.mcdata_id = party.mcdata_id.or(Some(user.clone())),
        None => {
            party.alias = party.alias.or(before.alias.clone());
            party.mcdata_id = party.mcdata_id.or(before.mcdata_id.clone());
        }
    }
    party
}
