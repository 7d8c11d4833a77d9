//! Sessions as applications know them: an id and addresses that stay while legs come and go.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use mcx_client::{Addresses, CallId, FunctionalAlias, Party, Rejection};
use obapp_api::{
    Alias, ApiError, CommunicationCategory, ErrorCause, Event, FinalAnswer, RemoteId,
    RemoteIdentity, SessionCause, SessionEnd, SessionId, SessionOriginator, UserId,
};
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, Note, PlaneOrder, Profile, api::Reply,
    bindings::forbidden, seats::SeatKey, timer::Timer,
};
use crate::{
    config::{DomainName, Qos},
    naming::number_for_alias,
    user_plane::{LegId, SessionKey},
};

pub(super) struct Session {
    pub id: SessionId,
    pub profile: Arc<Profile>,
    pub seat: SeatKey,
    pub phase: Phase,
    pub originator: SessionOriginator,
    pub remote_id: RemoteId,
    pub communication: CommunicationCategory,
    pub qos: Qos,
    /// The priority that the caller requested.
    pub priority: Option<u32>,
    pub local: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    /// What this end answers to each call that carries the session.
    pub addresses: Addresses,
    pub own_alias: Option<FunctionalAlias>,
    pub peer: Party,
    /// The domain in which the peer has that MCData ID.
    pub peer_domain: Option<DomainName>,
    /// The run of the gateway that called.
    pub peer_instance: Option<String>,
    /// Names the session to the far gateway.
    pub mark: String,
    /// The number of this end's newest call.
    pub generation: u32,
    /// That of the far end's. Each counts for itself, since neither sees the other's failed calls.
    pub peer_generation: u32,
    /// The leg that packets take.
    pub active: Option<CallId>,
    /// The leg that is being set up.
    pub next: Option<CallId>,
    /// Replaced legs, which still receive.
    pub draining: Vec<CallId>,
    /// What the user plane has been told.
    pub sending_on: Option<LegId>,
    /// It was asked for during a transition, and moves to this domain (FIS 4.1.6.3.8 step 7).
    pub follow_to: Option<DomainName>,
    /// Calls that have failed in a row.
    pub failures: u32,
    pub last_failure: Option<String>,
    /// The client whose server has asked for the present pause. It does not bind another.
    pub put_off_by: Option<ClientKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Asked for here; it has yet to get its final answer.
    Opening,
    /// Asked for by the far end; the application has yet to answer.
    Offered,
    Open,
}

/// All sessions, by each name under which they are looked for.
#[derive(Default)]
pub(super) struct Sessions {
    by_key: BTreeMap<SessionKey, Session>,
    by_id: BTreeMap<SessionId, SessionKey>,
    by_mark: BTreeMap<(SeatKey, String), SessionKey>,
    /// Incoming sessions by [`caller_name`] and [`Session::peer_instance`].
    by_caller: BTreeMap<(SeatKey, String), Runs>,
    callers: BTreeMap<SessionKey, String>,
    /// The last is the first to be pre-empted.
    by_priority: BTreeSet<(u32, SessionKey)>,
}

type Runs = BTreeMap<Option<String>, BTreeSet<SessionKey>>;

impl Session {
    pub fn new(
        profile: &Arc<Profile>,
        seat: SeatKey,
        originator: SessionOriginator,
        remote_id: RemoteId,
        communication: CommunicationCategory,
    ) -> Self {
        // FIS 2.1.3.1.9, 3.3.2.1.5
        let qos = profile.category.qos_for(communication);
        Self {
            id: SessionId::random(),
            profile: profile.clone(),
            seat,
            phase: match originator {
                SessionOriginator::Local => Phase::Opening,
                _ => Phase::Offered,
            },
            originator,
            remote_id,
            communication,
            qos,
            priority: Some(qos.priority),
            local: None,
            destination: None,
            addresses: Addresses::default(),
            own_alias: None,
            peer: Party::default(),
            peer_domain: None,
            peer_instance: None,
            mark: uuid::Uuid::new_v4().to_string(),
            generation: 1,
            peer_generation: 0,
            active: None,
            next: None,
            draining: Vec::new(),
            sending_on: None,
            follow_to: None,
            failures: 0,
            last_failure: None,
            put_off_by: None,
        }
    }

    pub fn is_outgoing(&self) -> bool {
        self.originator == SessionOriginator::Local
    }
}

impl Sessions {
    pub fn get(&self, key: SessionKey) -> Option<&Session> {
        self.by_key.get(&key)
    }

    pub fn get_mut(&mut self, key: SessionKey) -> Option<&mut Session> {
        self.by_key.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SessionKey, &Session)> {
        self.by_key.iter().map(|(key, session)| (*key, session))
    }

    pub fn keys(&self) -> Vec<SessionKey> {
        self.by_key.keys().copied().collect()
    }

    pub fn marked(&self, seat: SeatKey, mark: &str) -> Option<SessionKey> {
        self.by_mark.get(&(seat, mark.to_owned())).copied()
    }

    /// The incoming sessions of a caller, from those runs of its gateway that `wanted` picks.
    pub fn called_by(
        &self,
        seat: SeatKey,
        caller: &Party,
        wanted: impl Fn(Option<&str>) -> bool,
    ) -> Vec<SessionKey> {
        let runs = caller_name(caller).and_then(|name| self.by_caller.get(&(seat, name)));
        (runs.into_iter().flatten())
            .filter(|(instance, _)| wanted(instance.as_deref()))
            .flat_map(|(_, keys)| keys.iter().copied())
            .collect()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let indexed = self.by_id.len() + self.by_mark.len() + self.by_caller.len();
        self.by_key.len() + indexed + self.callers.len() + self.by_priority.len() == 0
    }

    fn insert(&mut self, key: SessionKey, session: Session) {
        self.by_id.insert(session.id, key);
        self.by_priority.insert((session.qos.priority, key));
        self.by_mark
            .insert((session.seat, session.mark.clone()), key);
        if let Some(name) = caller_name(&session.peer) {
            let runs = self
                .by_caller
                .entry((session.seat, name.clone()))
                .or_default();
            runs.entry(session.peer_instance.clone())
                .or_default()
                .insert(key);
            self.callers.insert(key, name);
        }
        self.by_key.insert(key, session);
    }

    fn remove(&mut self, key: SessionKey) -> Option<Session> {
        let session = self.by_key.remove(&key)?;
        self.by_id.remove(&session.id);
        self.by_priority.remove(&(session.qos.priority, key));
        self.by_mark.remove(&(session.seat, session.mark.clone()));
        if let Some(name) = self.callers.remove(&key).map(|name| (session.seat, name))
            && let Some(runs) = self.by_caller.get_mut(&name)
        {
            runs.retain(|_, keys| {
                keys.remove(&key);
                !keys.is_empty()
            });
            if runs.is_empty() {
                self.by_caller.remove(&name);
            }
        }
        Some(session)
    }
}

/// What stays the same of a caller in every domain, if anything does (FIS 3.4.3.1.3).
fn caller_name(caller: &Party) -> Option<String> {
    let alias = caller.alias.as_ref().map(|alias| alias.user().to_owned());
    alias.or_else(|| caller.mcdata_id.as_ref().map(ToString::to_string))
}

impl Control {
    pub(super) fn add_session(&mut self, key: SessionKey, session: Session) {
        if let Some(app) = self.apps.get_mut(&session.profile.app.name) {
            app.sessions.insert(key);
        }
        let began = Note::Began {
            application: session.profile.app.name.clone(),
            outgoing: session.is_outgoing(),
            remote: session.remote_id.clone(),
        };
        self.note(session.id, began);
        self.sessions.insert(key, session);
    }

    pub(super) fn sessions_of(&self, profile: &Profile) -> Vec<SessionKey> {
        let app = self.apps.get(&profile.app.name);
        app.map_or_else(Vec::new, |app| app.sessions.iter().copied().collect())
    }

    pub(super) fn find_session(
        &self,
        profile: &Profile,
        id: SessionId,
    ) -> Result<SessionKey, ApiError> {
        let own = |key: &&SessionKey| {
            self.sessions
                .get(**key)
                .is_some_and(|session| session.profile.app.name == profile.app.name)
        };
        self.sessions
            .by_id
            .get(&id)
            .filter(own)
            .copied()
            .ok_or_else(|| {
                let detail = "sessionId: this application has no such session; it may have closed";
                ApiError::new(ErrorCause::NotFound, detail)
            })
    }

    /// Finds room for one more session. When the gateway is full, the least important one of a
    /// lower priority gives way. Fails with the limit that stands in the way.
    pub(super) fn make_room(&mut self, profile: &Profile, priority: u32) -> Result<(), String> {
        let limits = self.config.limits;
        if self
            .apps
            .get(&profile.app.name)
            .map_or(0, |app| app.sessions.len())
            >= limits.sessions
        {
            let limit = limits.sessions;
            return Err(format!(
                "the application has {limit} sessions, which is limits.sessions"
            ));
        }
        if self.sessions.by_key.len() < limits.total_sessions {
            return Ok(());
        }
        let limit = limits.total_sessions;
        let full = format!("the gateway has {limit} sessions, which is limits.total-sessions");
        let &(_, lowest) = (self.sessions.by_priority.last())
            .filter(|(lowest, _)| *lowest > priority)
            .ok_or_else(|| full.clone())?;
        let detail = format!("pre-empted by a session of higher priority: {full}");
        self.close(lowest, SessionCause::LocalReleased, &detail);
        Ok(())
    }

    pub(super) fn check_local_address(
        &self,
        profile: &Profile,
        local: IpAddr,
    ) -> Result<(), ApiError> {
        if profile.app.addresses.contains(&local) {
            return Ok(());
        }
        let allowed = profile.app.addresses.iter().map(IpAddr::to_string);
        Err(forbidden(format!(
            "localAppIPAddress: {local} is not this application's; use one of: {}",
            allowed.collect::<Vec<_>>().join(", ")
        )))
    }

    pub(super) fn describe_session(&self, key: SessionKey) -> Reply {
        let Some(session) = self.sessions.get(key) else {
            return Reply::Done;
        };
        let (originator, remote_id) = (session.originator.clone(), session.remote_id.clone());
        let mut view = obapp_api::Session::new(originator, session.communication, remote_id);
        view.next_hop = session
            .local
            .and_then(|local| self.config.lan.next_hop(local));
        view.destination = session.destination;
        view.requested_priority = session.priority;
        view.remote_identity = self.identity_of(&session.peer);
        Reply::Session(view)
    }

    pub(super) fn identity_of(&self, party: &Party) -> Option<RemoteIdentity> {
        let alias = party.alias.as_ref();
        let mut identity = RemoteIdentity::default();
        // Escaping can make the URI too long for OBapp, and a cut one would be another alias.
        identity.alias = alias.and_then(|alias| {
            let plain = || format!("{}@{}", alias.user(), alias.host()).parse();
            alias.as_str().parse::<Alias>().or_else(|_| plain()).ok()
        });
        identity.user_id = party
            .mcdata_id
            .as_ref()
            .map(|id| UserId::lossy(id.as_str()));
        identity.subscriber = party.subscriber.clone();
        identity.functional_number =
            alias.and_then(|alias| number_for_alias(&self.config.gsmr_numbers, alias));
        (*party != Party::default()).then_some(identity)
    }

    /// The application closes it (FIS 2.1.4), and needs no event but a final answer that is owed.
    pub(super) fn close_on_request(&mut self, key: SessionKey) {
        let (cause, detail) = (
            SessionCause::LocalReleased,
            "the application closed the session",
        );
        match self.sessions.get(key).map(|session| session.phase) {
            Some(Phase::Opening) => self.close(key, cause, detail),
            _ => drop(self.end_session(key, Rejection::Declined, detail)),
        }
    }

    /// Ends a session, and tells the application: by its final answer, or by a closure.
    pub(super) fn close(&mut self, key: SessionKey, cause: SessionCause, detail: &str) {
        let rejection = match cause {
            SessionCause::AnswerTimeout => Rejection::NoAnswer,
            _ => Rejection::NotReachable,
        };
        let Some(session) = self.end_session(key, rejection, detail) else {
            return;
        };
        let declined = cause == SessionCause::RemoteDeclined;
        let end = SessionEnd::new(session.id, cause, detail);
        let event = match session.phase {
            Phase::Opening if declined => Event::FinalAnswer(FinalAnswer::Declined(end)),
            Phase::Opening => Event::FinalAnswer(FinalAnswer::Failed(end)),
            Phase::Offered | Phase::Open => Event::SessionClosure(end),
        };
        self.notify_app(&session.profile, event);
    }

    /// Frees all that a session has. A caller who still waits gets `rejection`.
    pub(super) fn end_session(
        &mut self,
        key: SessionKey,
        rejection: Rejection,
        detail: &str,
    ) -> Option<Session> {
        let session = self.sessions.remove(key)?;
        let application = &session.profile.app.name;
        info!(%application, session = %session.id, why = detail, "session ended");
        self.note(session.id, Note::Ended(detail.into()));
        if let Some(app) = self.apps.get_mut(application) {
            app.sessions.remove(&key);
        }
        for timer in [Timer::Setup, Timer::Answer, Timer::Hold, Timer::Redial] {
            self.timers.stop(timer(key));
        }
        let order = match self.links.contains_key(&key) {
            true => PlaneOrder::SendOn(key, None),
            false => PlaneOrder::RemoveSession(key),
        };
        self.act(Action::Plane(order));
        self.addresses.release(key);
        let calls = session
            .active
            .iter()
            .chain(&session.next)
            .chain(&session.draining);
        for &call in calls {
            let order = match session.phase {
                Phase::Offered => ClientOrder::Reject(call, rejection, detail.to_owned()),
                Phase::Opening | Phase::Open => ClientOrder::HangUp(call),
            };
            self.drop_leg(call, Some(order));
        }
        self.on_link_closed(key, session.phase == Phase::Open);
        Some(session)
    }
}
