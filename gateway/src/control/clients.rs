//! One MCData client as `control` sees it: its state, its radio and its events.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use mcx_client::{AliasState, Event, FunctionalAlias, McId, McdataId, Path, Status, Step};
use tracing::{info, warn};

use super::{
    ClientKey, ClientOrder, Control, Profile, Review, incoming::Invitation, radios::Bearer,
    seats::SeatKey, timer::Timer,
};
use crate::config::DomainName;

/// For how long a change of radio, or a new authorisation, is kept from the application.
const SETTLING: Duration = Duration::from_secs(3);
/// Keeps a client that dies at once from being started in a loop.
const RESTART: Duration = Duration::from_millis(500);

pub(super) struct Client {
    pub seat: SeatKey,
    pub profile: Arc<Profile>,
    pub mc_id: McId,
    pub domain: DomainName,
    /// Known once it has been ready.
    pub mcdata_id: Option<McdataId>,
    pub bearer: Option<Bearer>,
    pub path: Option<Path>,
    pub status: Status,
    pub preparation: Preparation,
    /// The set that the client has been given.
    pub wanted_aliases: BTreeSet<FunctionalAlias>,
    pub aliases: BTreeMap<FunctionalAlias, AliasState>,
    pub legs: usize,
    /// A far end has refused a tunnel over IPv6.
    pub prefers_ipv4: bool,
    pub stopping: bool,
}

/// What a client for a target domain does through the serving one, before any radio is there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Preparation {
    NotAsked,
    Running,
    Done,
    Failed(String),
}

impl Client {
    pub fn new(seat: SeatKey, profile: Arc<Profile>, mc_id: McId, domain: DomainName) -> Self {
        Self {
            seat,
            profile,
            mc_id,
            domain,
            mcdata_id: None,
            bearer: None,
            path: None,
            status: Status::NoPath,
            preparation: Preparation::NotAsked,
            wanted_aliases: BTreeSet::new(),
            aliases: BTreeMap::new(),
            legs: 0,
            prefers_ipv4: false,
            stopping: false,
        }
    }

    pub fn is_ready(&self) -> bool {
        !self.stopping && matches!(self.status, Status::Ready { .. })
    }

    /// Whether more of the same would not help.
    pub fn is_stuck(&self) -> bool {
        match self.status {
            Status::Failing { refused, .. } => refused,
            Status::NoPath => matches!(self.preparation, Preparation::Failed(_)),
            _ => false,
        }
    }
}

impl Control {
    pub(super) fn on_client_event(&mut self, key: ClientKey, event: Event) {
        match event {
            Event::Status(status) => self.on_client_status(key, status),
            Event::Prepared(result) => {
                if let Some(client) = self.clients.get_mut(&key) {
                    client.preparation =
                        result.map_or_else(Preparation::Failed, |()| Preparation::Done);
                    self.doubt(Review::Pool);
                }
            }
            Event::Alias {
                alias,
                state,
                by_network,
                ..
            } => self.on_alias(key, alias, state, by_network),
            Event::QueryAnswered { query, result, .. } => self.on_query_answered(query, result),
            Event::Answered {
                call,
                peer,
                addresses,
                answered_by,
                ..
            } => {
                self.on_answered(call, peer, addresses, answered_by);
            }
            Event::Failed { call, failure, .. } => self.on_call_failed(call, failure),
            Event::Incoming {
                call,
                caller,
                called_alias,
                priority,
                peer,
                mark,
                ..
            } => {
                self.on_invitation(Invitation {
                    client: key,
                    call,
                    caller,
                    called_alias,
                    priority,
                    peer,
                    mark,
                });
            }
            Event::Confirmed { call, .. } => self.on_confirmed(call),
            Event::MediaChanged { call, peer, .. } => self.connect_leg(call, peer),
            Event::Ended { call, end, .. } => self.on_call_ended(call, end),
            Event::Stopped => self.on_client_stopped(key),
            _ => {}
        }
    }

    /// Whether it can take a session now, or will in a moment.
    pub(super) fn is_available(&self, key: ClientKey) -> bool {
        self.clients.get(&key).is_some_and(|client| {
            !client.stopping
                && client
                    .bearer
                    .as_ref()
                    .is_some_and(|bearer| self.works(bearer))
                && (client.is_ready() || self.timers.runs(Timer::Settling(key)))
        })
    }

    /// Why a client is not ready, in an integrator's words.
    pub(super) fn client_problem(&self, key: ClientKey) -> Option<String> {
        let client = self.clients.get(&key)?;
        if client.stopping {
            return Some("it is logging off".into());
        }
        let Some(bearer) = &client.bearer else {
            let domain = &client.domain;
            return Some(match &client.preparation {
                Preparation::Failed(why) => format!("no token for domain {domain}: {why}"),
                _ => format!(
                    "no radio of category {} reaches domain {domain}",
                    client.profile.app.category
                ),
            });
        };
        match &client.status {
            _ if !self.works(bearer) => Some(format!("radio {} is silent", bearer.radio)),
            Status::Ready { .. } => None,
            Status::Failing { step, why, .. } => Some(format!("{step} failed: {why}")),
            Status::Starting(step) => Some(format!("{step} is under way")),
            _ => Some("it is starting".into()),
        }
    }

    /// Puts each client on the best radio that it may use.
    pub(super) fn route_clients(&mut self) {
        let live = self.clients.iter().filter(|(_, client)| !client.stopping);
        for key in live.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.route(key);
            self.prepare(key);
        }
    }

    /// A path by any radio that the client's category allows, wherever that is registered.
    pub(super) fn any_path(&self, client: &Client) -> Option<Path> {
        let bearer = self.choose_bearer(&client.profile, None, None)?;
        self.path(&bearer, client)
    }

    fn route(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get(&key) else {
            return;
        };
        let tied_to = self.travels(&client.profile).then_some(&client.domain);
        let current = client.bearer.as_ref().map(|bearer| &bearer.radio);
        let bearer = self.choose_bearer(&client.profile, tied_to, current);
        let path = bearer.as_ref().and_then(|bearer| self.path(bearer, client));
        if (&bearer, &path) == (&client.bearer, &client.path) {
            return;
        }
        let radio = bearer
            .as_ref()
            .map_or("none", |bearer| bearer.radio.as_str());
        info!(user = %client.mc_id, domain = %client.domain, radio, "client changes path");
        let (was_ready, same_path) = (client.is_ready(), path == client.path);
        if same_path {
            // A new bearer with the old address has none of the old one's connections.
            self.order(key, ClientOrder::SetPath(None));
        }
        self.order(key, ClientOrder::SetPath(path.clone()));
        if path.is_none() {
            self.timers.stop(Timer::Settling(key));
        } else if was_ready {
            self.start_timer(Timer::Settling(key), SETTLING);
        }
        if let Some(client) = self.clients.get_mut(&key) {
            client.status = match path {
                Some(_) => Status::Starting(Step::Registration),
                None => Status::NoPath,
            };
            (client.bearer, client.path) = (bearer, path);
        }
        self.doubt(Review::Sessions);
    }

    /// Lets a client fetch its tokens from home while a radio is still on its way to the target.
    fn prepare(&mut self, key: ClientKey) {
        let path = (self.clients.get(&key))
            .filter(|client| client.path.is_none() && client.preparation == Preparation::NotAsked)
            .filter(|client| {
                self.transition.target() == Some(&client.domain) && self.travels(&client.profile)
            })
            .and_then(|client| self.any_path(client));
        if let (Some(path), Some(client)) = (path, self.clients.get_mut(&key)) {
            client.preparation = Preparation::Running;
            self.order(key, ClientOrder::Prepare(path));
        }
    }

    fn path(&self, bearer: &Bearer, client: &Client) -> Option<Path> {
        let radio = self.radios.get(&bearer.radio)?;
        let link = radio.status.link.as_ref()?;
        let mut path = Path::new(Some(link.interface.clone()), link.addresses.clone());
        path.dns = link.dns.clone();
        path.mtu = Some(link.mtu);
        path.dscp = client.profile.category.qos.dscp;
        // A network names its own P-CSCF, which is not that of a roaming client's domain.
        if self.domain_of(radio) == Some(&client.domain) {
            path.pcscf = link.pcscf.clone();
        }
        Some(path)
    }

    fn on_client_status(&mut self, key: ClientKey, status: Status) {
        if matches!(status, Status::Ready { .. }) && self.timers.runs(Timer::Farewell(key)) {
            self.timers.stop(Timer::Farewell(key));
            self.order(key, ClientOrder::Stop);
        }
        let Some(client) = self.clients.get_mut(&key).filter(|client| !client.stopping) else {
            return;
        };
        let (user, domain) = (&client.mc_id, &client.domain);
        match &status {
            // News from before the last change of path.
            _ if client.path.is_none() => return,
            Status::NoPath => return,
            Status::Ready { path, .. } if client.path.as_ref() != Some(path) => return,
            Status::Ready { mcdata_id, .. } => {
                info!(%user, %domain, %mcdata_id, "client ready");
                client.mcdata_id = Some(mcdata_id.clone());
                self.timers.stop(Timer::Settling(key));
            }
            Status::Failing { step, why, .. } if status != client.status => {
                warn!(%user, %domain, %step, why, "client not ready");
            }
            _ => {}
        }
        // After a tunnel this may follow readiness at once, just as the application asks for a session.
        let authorises_again = client.is_ready()
            && matches!(
                status,
                Status::Starting(Step::Migration | Step::Authorisation)
            );
        client.status = status;
        if authorises_again {
            self.start_timer(Timer::Settling(key), SETTLING);
        }
        self.advance_login(key);
        self.doubt(Review::Sessions);
    }

    fn on_client_stopped(&mut self, key: ClientKey) {
        let Some(client) = self.clients.remove(&key) else {
            return;
        };
        if let Some(seat) = self.seats.get_mut(&client.seat) {
            seat.clients.retain(|other| *other != key);
        }
        self.timers.stop(Timer::Settling(key));
        self.timers.stop(Timer::Farewell(key));
        if !client.stopping {
            warn!(user = %client.mc_id, domain = %client.domain, "client stopped unasked");
            self.start_timer(Timer::Restart(client.seat), RESTART);
        }
        self.fail_requests_of(key);
        // It has legs only if it stopped unasked.
        let legs = self.legs.iter().filter(|(_, leg)| leg.client == key);
        for call in legs.map(|(call, _)| *call).collect::<Vec<_>>() {
            self.on_leg_failed(call, "its MCData client has stopped".into());
        }
        self.doubt(Review::Sessions);
    }
}
