//! The client pool: which MC users must be registered in which domains.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use mcx_client::{ClientId, McId};
use tracing::info;

use super::{
    Action, ClientKey, ClientOrder, Control, Profile, Review, aliases::Wishes, clients::Client,
    timer::Timer,
};
use crate::config::{AppType, DomainName, Role, User};

/// How long a retiring client may take to register through another network, in order to log off.
const FAREWELL: Duration = Duration::from_secs(2);
/// The least that `timers.registration` allows, too.
const SHORTEST_REGISTRATION: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SeatKey(u64);

/// One identity of an application: its equipment's, or that of a driver who has logged in.
/// Clients come and go under it as the train crosses borders.
pub(super) struct Seat {
    pub profile: Arc<Profile>,
    pub occupant: Occupant,
    pub users: Vec<User>,
    /// Where new sessions go.
    pub domain: DomainName,
    pub clients: Vec<ClientKey>,
    pub wishes: Wishes,
    /// A user who could not log off still holds the aliases there, so the same one returns.
    pub last_user: BTreeMap<DomainName, McId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occupant {
    Equipment,
    /// The network has yet to accept the driver.
    Candidate,
    Driver,
    /// The driver has logged out; the seat goes with its last client.
    Nobody,
}

impl Control {
    pub(super) fn add_equipment_seat(&mut self, profile: &Arc<Profile>) -> SeatKey {
        let key = self.add_seat(profile, Occupant::Equipment, profile.app.users.clone());
        let saved = self.saved.applications.get(&profile.app.name).cloned();
        if let (Some(seat), Some(saved)) = (self.seats.get_mut(&key), saved) {
            seat.wishes = saved.wishes;
            seat.last_user = saved.users;
        }
        key
    }

    pub(super) fn add_seat(
        &mut self,
        profile: &Arc<Profile>,
        occupant: Occupant,
        users: Vec<User>,
    ) -> SeatKey {
        let domain = match profile.app.users.first() {
            Some(user) if !self.travels(profile) => user.domain.clone(),
            _ => self.transition.serving.clone(),
        };
        let seat = Seat {
            profile: profile.clone(),
            occupant,
            users,
            domain,
            clients: Vec::new(),
            wishes: Wishes::default(),
            last_user: BTreeMap::new(),
        };
        let key = SeatKey(self.next_serial());
        self.seats.insert(key, seat);
        self.doubt(Review::Pool);
        key
    }

    /// Whether the application changes domain with the train (FIS 3.4.1.1.5, .6).
    pub(super) fn travels(&self, profile: &Profile) -> bool {
        self.config.role == Role::Onboard && profile.app.kind != AppType::IV
    }

    /// The seat's clients that have not been told to stop.
    pub(super) fn clients_of(&self, seat: SeatKey) -> impl Iterator<Item = (ClientKey, &Client)> {
        let keys = self
            .seats
            .get(&seat)
            .into_iter()
            .flat_map(|seat| &seat.clients);
        keys.filter_map(|key| Some((*key, self.clients.get(key)?)))
            .filter(|(_, client)| !client.stopping)
    }

    pub(super) fn client_in(
        &self,
        seat: SeatKey,
        domain: &DomainName,
    ) -> Option<(ClientKey, &Client)> {
        self.clients_of(seat)
            .find(|(_, client)| client.domain == *domain)
    }

    /// The client that takes the seat's new sessions, if one is available.
    pub(super) fn serving_client(&self, key: SeatKey) -> Option<ClientKey> {
        let seat = self.seats.get(&key).filter(|_| !self.stopping)?;
        let anywhere = self.config.role == Role::Trackside;
        self.clients_of(key)
            .filter(|(key, client)| {
                (anywhere || client.domain == seat.domain) && self.is_available(*key)
            })
            .min_by_key(|(_, client)| client.domain != seat.domain)
            .map(|(key, _)| key)
    }

    /// Why [`Self::serving_client`] has none.
    pub(super) fn why_unavailable(&self, key: SeatKey) -> String {
        let Some(seat) = self.seats.get(&key) else {
            return "the application has no MC user".into();
        };
        match self.client_in(key, &seat.domain) {
            Some((client, _)) => self.client_problem(client).unwrap_or_default(),
            None if self.is_out_of_bounds(key) => {
                format!(
                    "the application is not registered in domain {}",
                    seat.domain
                )
            }
            None => "its client is being replaced".into(),
        }
    }

    /// Whether a type II application is outside its own domains.
    pub(super) fn is_out_of_bounds(&self, key: SeatKey) -> bool {
        self.seats.get(&key).is_some_and(|seat| {
            self.travels(&seat.profile) && !seat.profile.app.domains.contains(&seat.domain)
        })
    }

    /// Whether a client's sessions must leave it, since its user is needed in another domain.
    pub(super) fn is_evicted(&self, client: &Client) -> bool {
        !self.needed_domains(client.seat).contains(&client.domain)
            && (self.clients_of(client.seat))
                .any(|(_, other)| other.domain != client.domain && other.mc_id == client.mc_id)
    }

    /// Starts the clients that are needed, and retires the others once their last session is gone.
    pub(super) fn staff_seats(&mut self) {
        for key in self.seats.keys().copied().collect::<Vec<_>>() {
            let needed = self.needed_domains(key);
            let owes_an_answer = |client| {
                let request = self.waiting(|pending| pending.awaits.client() == Some(client));
                request.is_some() && !needed.is_empty()
            };
            let idle = self.clients_of(key).filter(|(key, client)| {
                client.legs == 0 && !needed.contains(&client.domain) && !owes_an_answer(*key)
            });
            for client in idle.map(|(key, _)| key).collect::<Vec<_>>() {
                self.retire(client);
            }
            for domain in &needed {
                self.staff(key, domain);
            }
            let empty = |seat: &Seat| seat.occupant == Occupant::Nobody && seat.clients.is_empty();
            if self.seats.get(&key).is_some_and(empty) {
                self.seats.remove(&key);
                self.on_seat_vacated(key);
            }
        }
    }

    pub(super) fn retire(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get(&key) else {
            return;
        };
        info!(user = %client.mc_id, domain = %client.domain, "client retires");
        // Its own network may be out of reach, but the log-off can go by any.
        if client.path.is_none()
            && client.mcdata_id.is_some()
            && !self.stopping
            && let Some(path) = self.any_path(client)
        {
            // Told to stop before it has registered there, it would leave its aliases held.
            self.order(key, ClientOrder::SetPath(Some(path)));
            self.start_timer(Timer::Farewell(key), FAREWELL);
        } else {
            self.order(key, ClientOrder::Stop);
        }
        if let Some(client) = self.clients.get_mut(&key) {
            client.stopping = true;
        }
        self.doubt(Review::Pool);
    }

    pub(super) fn needed_domains(&self, key: SeatKey) -> BTreeSet<DomainName> {
        let seat = match self.seats.get(&key) {
            Some(seat) if seat.occupant != Occupant::Nobody && !self.stopping => seat,
            _ => return BTreeSet::new(),
        };
        if self.config.role == Role::Trackside {
            // FIS 2.1.2.1.15, .16
            return seat.users.iter().map(|user| user.domain.clone()).collect();
        }
        if !self.travels(&seat.profile) {
            return BTreeSet::from([seat.domain.clone()]);
        }
        [&seat.domain, self.transition.goal()]
            .into_iter()
            .filter(|domain| seat.profile.app.domains.contains(domain))
            .cloned()
            .collect()
    }

    fn staff(&mut self, key: SeatKey, domain: &DomainName) {
        if self.client_in(key, domain).is_some() || self.timers.runs(Timer::Restart(key)) {
            return;
        }
        let Some(user) = self.choose_user(key, domain).cloned() else {
            return;
        };
        // A log-off that is still under way would undo the new registration, or hold its aliases.
        let clashes = |other: &Client| other.seat == key || other.mc_id == user.mc_id;
        if (self.clients.values())
            .any(|other| other.stopping && other.domain == *domain && clashes(other))
        {
            return;
        }
        // The same after a restart, so that the servers replace what the last run left.
        let id = ClientId::derive(&format!("{}\n{}", user.mc_id, self.sip_domain(domain)));
        let Some(mut config) = self.config.client_config(&user, domain, id) else {
            return;
        };
        let client = ClientKey(self.next_serial());
        let Some(seat) = self.seats.get_mut(&key) else {
            return;
        };
        if seat.occupant != Occupant::Equipment {
            // After a crash nobody has the password to log a driver off, so only a lapse frees the
            // aliases. Renewed at half time, this lasts through about as long a gap as a session does.
            let lease = (self.config.timers.session_hold * 2).max(SHORTEST_REGISTRATION);
            config.timers.registration = config.timers.registration.min(lease);
        }
        info!(application = %seat.profile.app.name, user = %user.mc_id, %domain, "client starts");
        seat.clients.push(client);
        seat.last_user.insert(domain.clone(), user.mc_id.clone());
        let state = Client::new(key, seat.profile.clone(), user.mc_id, domain.clone());
        self.clients.insert(client, state);
        self.act(Action::StartClient(client, Box::new(config)));
        self.doubt(Review::Sessions);
    }

    /// A user that no other client has, if there is one (FIS 4.1.6.3.8).
    fn choose_user(&self, key: SeatKey, domain: &DomainName) -> Option<&User> {
        let seat = self.seats.get(&key)?;
        if self.config.role == Role::Trackside {
            return seat.users.iter().find(|user| user.domain == *domain);
        }
        seat.users.iter().min_by_key(|user| {
            let others = seat.clients.iter().filter_map(|key| self.clients.get(key));
            let busy = (others
                .filter(|other| other.mc_id == user.mc_id && other.domain != *domain))
            .map(|other| (!other.stopping, other.domain == seat.domain))
            .max();
            (busy, seat.last_user.get(domain) != Some(&user.mc_id))
        })
    }

    pub(super) fn sip_domain(&self, domain: &DomainName) -> &str {
        (self.config.domains.get(domain)).map_or("", |domain| &domain.mcx.sip_domain)
    }
}
