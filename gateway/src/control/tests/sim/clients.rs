//! MCData clients and their servers: registration and aliases, as `mcx_client` reports them.

use std::{collections::BTreeSet, time::Duration};

use mcx_client::{
    AliasState, ClientConfig, Event, FunctionalAlias, McdataId, Path, Query, QueryAnswer, Status,
    Step as Stage,
};

use super::{End, Sim, Step, TRAIN, ms, secs};
use crate::control::{ClientKey, ClientOrder, Input};

pub type ClientRef = (End, ClientKey);

pub struct Client {
    pub id: McdataId,
    pub ready: bool,
    domain: String,
    has_wrong_password: bool,
    path: Option<Path>,
    wanted: BTreeSet<FunctionalAlias>,
    attempt: u64,
}

impl Sim {
    /// The network takes an alias from its holder, and gives it to somebody else.
    pub fn take_alias(&mut self, alias: &str) {
        let alias: FunctionalAlias = alias.parse().unwrap();
        let rival = "sip:rival@home.example".parse().unwrap();
        let holder = self.aliases.insert(alias.clone(), rival);
        if let Some(client) = holder.and_then(|holder| self.client_of(&holder)) {
            let news = Event::Alias {
                alias,
                state: AliasState::TakenOver,
                by_network: true,
            };
            self.emit(client, Duration::ZERO, news);
        }
    }

    /// The tasks of an application's clients end unasked.
    pub fn kill_clients(&mut self, end: End, app: &str) {
        let clients = self.gateways[end].control.clients.iter();
        let keys = clients.filter(|(_, client)| client.profile.app.name.as_str() == app);
        for key in keys.map(|(key, _)| *key).collect::<Vec<_>>() {
            if self.remove_client((end, key)) {
                self.emit((end, key), Duration::ZERO, Event::Stopped);
            }
        }
    }

    pub(super) fn forget_clients(&mut self, end: End) {
        let clients = self.clients.keys().filter(|(at, _)| *at == end);
        for client in clients.copied().collect::<Vec<_>>() {
            self.remove_client(client);
        }
    }

    pub(super) fn start_client(&mut self, client: ClientRef, config: &ClientConfig) {
        let host = &config.domain.sip_domain;
        let id = McdataId::from_parts(&config.sip_user, host).unwrap();
        let twice = self.clients.values().any(|other| other.id == id);
        assert!(!twice, "two clients for {id}");
        let state = Client {
            id,
            ready: false,
            domain: host.replace(".example", ""),
            has_wrong_password: config.password.expose() == "wrong",
            path: None,
            wanted: BTreeSet::new(),
            attempt: 0,
        };
        self.clients.insert(client, state);
    }

    pub(super) fn order_client(&mut self, client: ClientRef, order: ClientOrder) -> Option<Input> {
        let state = self.clients.get_mut(&client)?;
        let round_trip = self.latency * 2;
        match order {
            ClientOrder::SetPath(path) if path == state.path => {}
            ClientOrder::SetPath(path) => self.set_path(client, path),
            ClientOrder::Prepare(path) => {
                let result = self.owner_of(path.addresses[0]).map(drop);
                let result = result.ok_or_else(|| "home is out of reach".to_owned());
                self.emit(client, round_trip * 3, Event::Prepared(result));
            }
            ClientOrder::SetAliases(wanted) => {
                let before = std::mem::replace(&mut state.wanted, wanted.clone());
                for alias in before.symmetric_difference(&wanted) {
                    self.publish(client, alias, round_trip);
                }
            }
            ClientOrder::Activate { alias, take_over } => {
                state.wanted.insert(alias.clone());
                if take_over {
                    self.aliases.remove(&alias);
                }
                self.publish(client, &alias, round_trip);
            }
            ClientOrder::Deactivate(alias) => {
                state.wanted.remove(&alias);
                self.publish(client, &alias, round_trip);
            }
            ClientOrder::Query(query, question) => {
                let Query::UsersOf(alias) = question else {
                    panic!("no scenario asks {question:?}");
                };
                let users = self.aliases.get(&alias).cloned().into_iter().collect();
                let result = Ok(QueryAnswer::Users(users));
                self.emit(client, round_trip, Event::QueryAnswered { query, result });
            }
            ClientOrder::Stop => self.stop_client(client),
            call_order => return self.order_call(client, call_order),
        }
        None
    }

    pub(super) fn register(&mut self, client: ClientRef, attempt: u64) {
        let state = self.clients.get(&client);
        let Some(state) = state.filter(|state| state.attempt == attempt) else {
            return;
        };
        let among =
            |domains: &BTreeSet<&str>| client.0 == TRAIN && domains.contains(&*state.domain);
        let path = state.path.clone().unwrap();
        let again = Step::Register { client, attempt };
        if self.owner_of(path.addresses[0]).is_none() || among(&self.stalling) {
            return self.after(ms(500), again);
        }
        if among(&self.refusing) || state.has_wrong_password {
            let status = Status::Failing {
                step: Stage::Migration,
                refused: true,
                why: "403 Forbidden".into(),
            };
            self.emit(client, Duration::ZERO, Event::Status(status));
            return self.after(secs(60), again);
        }
        let (mcdata_id, wanted) = (state.id.clone(), state.wanted.clone());
        self.clients.get_mut(&client).unwrap().ready = true;
        for alias in &wanted {
            self.publish(client, alias, Duration::ZERO);
        }
        let ready = Status::Ready { mcdata_id, path };
        self.emit(client, Duration::ZERO, Event::Status(ready));
    }

    /// Whether SIP messages pass between the client and its server.
    pub(super) fn is_online(&self, client: ClientRef) -> bool {
        let state = self.clients.get(&client).filter(|state| state.ready);
        let path = state.and_then(|state| state.path.as_ref());
        path.is_some_and(|path| self.owner_of(path.addresses[0]).is_some())
    }

    pub(super) fn client_of(&self, user: &McdataId) -> Option<ClientRef> {
        let mut clients = self.clients.iter();
        clients.find_map(|(client, state)| (state.id == *user).then_some(*client))
    }

    pub(super) fn emit(&mut self, (end, key): ClientRef, delay: Duration, event: Event) {
        self.after(delay, Step::Feed(end, Input::Client(key, event)));
    }

    fn set_path(&mut self, client: ClientRef, path: Option<Path>) {
        self.fail_pending_calls(client);
        let attempt = self.next_serial();
        let status = match path {
            Some(_) => {
                self.after(self.latency * 4, Step::Register { client, attempt });
                Status::Starting(Stage::Registration)
            }
            None => Status::NoPath,
        };
        let state = self.clients.get_mut(&client).unwrap();
        (state.path, state.ready, state.attempt) = (path, false, attempt);
        self.emit(client, Duration::ZERO, Event::Status(status));
    }

    /// Tells the server whether the client wants `alias`, if it can.
    fn publish(&mut self, client: ClientRef, alias: &FunctionalAlias, delay: Duration) {
        if !self.is_online(client) {
            return;
        }
        let Client { id, wanted, .. } = &self.clients[&client];
        let state = if !wanted.contains(alias) {
            self.aliases.retain(|held, by| held != alias || by != id);
            AliasState::Inactive
        } else if self.aliases.entry(alias.clone()).or_insert(id.clone()) == id {
            AliasState::Active
        } else {
            AliasState::InUse
        };
        let news = Event::Alias {
            alias: alias.clone(),
            state,
            by_network: false,
        };
        self.emit(client, delay, news);
    }

    /// A client that is not registered cannot log off, and its user keeps the aliases.
    fn stop_client(&mut self, client: ClientRef) {
        if self.is_online(client) {
            let id = &self.clients[&client].id;
            self.aliases.retain(|_, holder| holder != id);
        }
        for call in self.calls_of(client) {
            self.hang_up(call, true);
        }
        self.remove_client(client);
        self.emit(client, self.latency * 3, Event::Stopped);
    }

    fn remove_client(&mut self, client: ClientRef) -> bool {
        for call in self.calls_of(client) {
            self.forget_call(call);
        }
        self.clients.remove(&client).is_some()
    }
}
