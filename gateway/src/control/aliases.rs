//! Functional aliases (FIS 3.1.3): which ones each client should hold, and what became of them.

use std::collections::BTreeSet;

use mcx_client::{AliasState, FunctionalAlias, Query, QueryAnswer, QueryId};
use obapp_api::{Alias, AliasList, AliasOutcome, ApiError, ErrorCause, Event, UserId};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::{
    ClientKey, ClientOrder, Control, Profile, Review, Ticket,
    api::{Answer, Operation, Reply},
    bindings::{Outcome, forbidden, ill_formed},
    clients::Client,
    pending::Awaits,
    seats::{Occupant, SeatKey},
};
use crate::naming::{AliasTemplate, Identities, TrainField};

/// Activated at run time, by one seat.
const MAX_ALIASES: usize = 64;

/// An alias apart from the domain used, so that it can cross a border (FIS 3.4.3.1.3).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct AliasName {
    user: String,
    /// Only if that is not the domain used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    host: Option<String>,
}

impl AliasName {
    fn of(alias: &FunctionalAlias, sip_domain: &str) -> Self {
        Self {
            user: alias.user().to_owned(),
            host: (alias.host() != sip_domain).then(|| alias.host().to_owned()),
        }
    }

    fn in_domain(&self, sip_domain: &str) -> Option<FunctionalAlias> {
        FunctionalAlias::from_parts(&self.user, self.host.as_deref().unwrap_or(sip_domain)).ok()
    }
}

impl Control {
    pub(super) fn operate_on_aliases(
        &mut self,
        ticket: Ticket,
        profile: &Profile,
        operation: Operation,
    ) -> Outcome {
        let seat = self.acting_seat(profile)?;
        if operation == Operation::ListAliases {
            return Ok(Some(self.list_aliases(profile, seat)));
        }
        let client = self.serving_client(seat).ok_or_else(|| {
            let detail = format!(
                "the service is not available: {}",
                self.why_unavailable(seat)
            );
            ApiError::new(ErrorCause::Unavailable, detail)
        })?;
        let query = match operation {
            Operation::ActivateAlias(request) => {
                let alias = self.read_alias(client, &request.alias)?;
                return self.activate(ticket, client, alias, request.take_over);
            }
            Operation::DeactivateAlias(alias) => {
                let alias = self.read_alias(client, &alias)?;
                // Once given up it stays so, also in a domain that the train is heading for.
                let holder = self.holder_of(profile, &alias).unwrap_or(client);
                return self.deactivate(ticket, holder, alias);
            }
            Operation::UsersOf(alias) => Query::UsersOf(self.read_alias(client, &alias)?),
            Operation::AliasesOf(user) => Query::AliasesOf(
                user.as_str()
                    .parse()
                    .map_err(|why| ill_formed("user", why))?,
            ),
            _ => return Err(ill_formed("operation", "it does not concern aliases")),
        };
        self.defer(ticket, seat, Awaits::Query(client))?;
        self.order(client, ClientOrder::Query(QueryId(ticket.0), query));
        Ok(None)
    }

    pub(super) fn on_query_answered(
        &mut self,
        query: QueryId,
        result: Result<QueryAnswer, String>,
    ) {
        let ticket = Ticket(query.0);
        let Some(seat) = self.pending.get(&ticket).map(|pending| pending.seat) else {
            return;
        };
        let answer = match result {
            Ok(QueryAnswer::Aliases(aliases)) => Ok(Reply::Aliases(
                aliases.iter().map(|alias| self.show(seat, alias)).collect(),
            )),
            Ok(QueryAnswer::Users(users)) => Ok(Reply::Users(
                users
                    .iter()
                    .map(|user| UserId::lossy(user.as_str()))
                    .collect(),
            )),
            Ok(_) => Err("the answer does not fit the question".to_owned()),
            Err(why) => Err(why),
        };
        self.resume(
            ticket,
            answer.map_err(|why| ApiError::new(ErrorCause::Unavailable, why)),
        );
    }

    pub(super) fn on_alias(
        &mut self,
        key: ClientKey,
        alias: FunctionalAlias,
        state: AliasState,
        by_network: bool,
    ) {
        let ticket = self.waiting(|pending| pending.awaits.concerns(key, &alias));
        let awaits = ticket
            .and_then(|ticket| self.pending.get(&ticket))
            .map(|pending| &pending.awaits);
        let activating = matches!(awaits, Some(Awaits::Activation(..)));
        let Some(client) = self.clients.get_mut(&key).filter(|client| !client.stopping) else {
            return;
        };
        let (seat, profile, started) = (
            client.seat,
            client.profile.clone(),
            client.mcdata_id.is_some(),
        );
        let is_active = state == AliasState::Active;
        let before = client.aliases.insert(alias.clone(), state.clone());
        if is_active && by_network && client.wanted_aliases.insert(alias.clone()) {
            client.granted_aliases.insert(alias.clone());
        }
        let is_news = match state {
            AliasState::Inactive => before == Some(AliasState::Active),
            _ => before.as_ref() != Some(&state),
        };
        if is_news {
            info!(user = %client.mc_id, %alias, ?state, by_network, "alias changed");
        }
        if state == AliasState::TakenOver {
            self.give_up(key, &alias);
        } else if is_active && activating {
            self.keep(key, &alias);
        }
        self.doubt(Review::Pool);

        let mut outcome = self.outcome(seat, &alias, &state);
        outcome.by_network = by_network;
        // What is left of an earlier request does not answer this one.
        if let Some(ticket) = ticket.filter(|_| !(activating && state == AliasState::Inactive)) {
            self.resume(ticket, Ok(Reply::AliasOutcome(outcome.clone())));
        }
        // An application that has nothing to do with aliases hears only of what the network does.
        let refused_request = activating && !is_active;
        let routine = is_active && !started;
        if is_news && (by_network || (profile.manages_aliases() && !refused_request && !routine)) {
            self.notify_app(&profile, Event::Alias(outcome));
        }
    }

    /// Gives each client the set of aliases that it should hold.
    pub(super) fn sync_aliases(&mut self) {
        let live = self.clients.iter().filter(|(_, client)| !client.stopping);
        let wanted = live.map(|(key, client)| {
            let requested = self
                .pending
                .values()
                .filter_map(|pending| match &pending.awaits {
                    Awaits::Activation(asked, alias) if asked == key => Some(alias.clone()),
                    _ => None,
                });
            let aliases = self.wanted_aliases(client).into_iter().chain(requested);
            (*key, aliases.collect::<BTreeSet<_>>())
        });
        for (key, wanted) in wanted.collect::<Vec<_>>() {
            let Some(client) = self.clients.get_mut(&key) else {
                continue;
            };
            (client.aliases)
                .retain(|alias, state| *state == AliasState::Active || wanted.contains(alias));
            if client.wanted_aliases != wanted {
                client.wanted_aliases = wanted.clone();
                self.order(key, ClientOrder::SetAliases(wanted));
            }
        }
    }

    /// In the order in which they are presented: configured ones first.
    pub(super) fn active_aliases(&self, key: ClientKey) -> Vec<FunctionalAlias> {
        let Some(client) = self.clients.get(&key) else {
            return Vec::new();
        };
        let mut aliases = self.wanted_aliases(client);
        aliases.retain(|alias| client.aliases.get(alias) == Some(&AliasState::Active));
        aliases
    }

    pub(super) fn announce_aliases_dropped(&mut self, seat: SeatKey) {
        let held = self.clients_of(seat).flat_map(|(key, client)| {
            let aliases = self.active_aliases(key).into_iter();
            aliases.map(|alias| {
                (
                    client.profile.clone(),
                    self.outcome(seat, &alias, &AliasState::Inactive),
                )
            })
        });
        for (profile, outcome) in held.collect::<Vec<_>>() {
            self.notify_app(&profile, Event::Alias(outcome));
        }
    }

    pub(super) fn replace_train_data(&mut self, data: obapp_api::TrainData) -> Answer {
        self.change_train_data(vec![
            (TrainField::TrainNumber, data.train_number),
            (TrainField::VehicleNumber, data.vehicle_number),
            (TrainField::EtcsId, data.etcs_id),
        ])
    }

    /// One bad value changes nothing.
    pub(super) fn change_train_data(
        &mut self,
        fields: Vec<(TrainField, Option<String>)>,
    ) -> Answer {
        let mut train = self.train.clone();
        for (field, value) in fields {
            train
                .set(field, value.as_deref())
                .map_err(|why| ill_formed(field.name(), why))?;
        }
        if train != self.train {
            info!(?train, "train data changed");
            self.train = train;
            self.forget_outdated_refusals();
            self.doubt(Review::Pool);
        }
        let value = |field| self.train.get(field).map(str::to_owned);
        let mut data = obapp_api::TrainData::default();
        data.train_number = value(TrainField::TrainNumber);
        data.vehicle_number = value(TrainField::VehicleNumber);
        data.etcs_id = value(TrainField::EtcsId);
        Ok(Reply::TrainData(data))
    }

    fn activate(
        &mut self,
        ticket: Ticket,
        key: ClientKey,
        alias: FunctionalAlias,
        take_over: bool,
    ) -> Outcome {
        let Some(client) = self.clients.get(&key) else {
            return Ok(Some(Reply::Done));
        };
        let (seat, app) = (client.seat, &client.profile.app);
        let sip_domain = self.sip_domain(&client.domain);
        let allowed = app
            .allowed_aliases
            .iter()
            .any(|pattern| pattern.matches_in(&alias, sip_domain));
        if !allowed && !self.configured_aliases(client).contains(&alias) {
            let name = &app.name;
            return Err(forbidden(format!(
                "alias: {alias} is not allowed; it matches none of applications.{name}.allowed-aliases"
            )));
        }
        if client.wanted_aliases.len() >= MAX_ALIASES && !client.wanted_aliases.contains(&alias) {
            let detail =
                format!("alias: the limit of {MAX_ALIASES} aliases is reached; deactivate one");
            return Err(ApiError::new(ErrorCause::TooManyRequests, detail));
        }
        self.refuse_if_changing(key, &alias)?;
        self.defer(ticket, seat, Awaits::Activation(key, alias.clone()))?;
        if let Some(client) = self.clients.get_mut(&key) {
            client.wanted_aliases.insert(alias.clone());
        }
        self.order(key, ClientOrder::Activate { alias, take_over });
        Ok(None)
    }

    fn deactivate(&mut self, ticket: Ticket, key: ClientKey, alias: FunctionalAlias) -> Outcome {
        self.refuse_if_changing(key, &alias)?;
        let Some(seat) = self.clients.get(&key).map(|client| client.seat) else {
            return Ok(Some(Reply::Done));
        };
        self.defer(ticket, seat, Awaits::Deactivation(key, alias.clone()))?;
        self.give_up(key, &alias);
        if let Some(client) = self.clients.get_mut(&key) {
            client.wanted_aliases.remove(&alias);
        }
        self.order(key, ClientOrder::Deactivate(alias));
        self.doubt(Review::Pool);
        Ok(None)
    }

    fn refuse_if_changing(
        &self,
        client: ClientKey,
        alias: &FunctionalAlias,
    ) -> Result<(), ApiError> {
        match self.waiting(|pending| pending.awaits.concerns(client, alias)) {
            Some(_) => Err(ApiError::new(
                ErrorCause::Conflict,
                "alias: an earlier request for it is still under way; await its answer",
            )),
            None => Ok(()),
        }
    }

    /// The application's client that wants `alias`: the equipment's, when a driver does not.
    fn holder_of(&self, profile: &Profile, alias: &FunctionalAlias) -> Option<ClientKey> {
        (self
            .seats_of(profile)
            .filter_map(|seat| self.serving_client(seat)))
        .find(|key| {
            self.clients
                .get(key)
                .is_some_and(|client| client.wanted_aliases.contains(alias))
        })
    }

    fn seats_of(&self, profile: &Profile) -> impl Iterator<Item = SeatKey> {
        let equipment = self
            .apps
            .get(&profile.app.name)
            .and_then(|app| app.equipment);
        self.driver_of(profile).into_iter().chain(equipment)
    }

    fn keep(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        self.wish(key, alias, true);
    }

    fn give_up(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        if let Some(client) = self.clients.get_mut(&key) {
            client.granted_aliases.remove(alias);
        }
        self.wish(key, alias, false);
    }

    fn wish(&mut self, key: ClientKey, alias: &FunctionalAlias, wanted: bool) {
        let Some(client) = self.clients.get(&key) else {
            return;
        };
        let name = AliasName::of(alias, self.sip_domain(&client.domain));
        let configured = self.configured_aliases(client).contains(alias);
        let Some(seat) = self.seats.get_mut(&client.seat) else {
            return;
        };
        seat.asked.remove(&name);
        seat.dropped.remove(&name);
        match (wanted, configured) {
            (true, false) => seat.asked.insert(name),
            (false, true) => seat.dropped.insert(name),
            _ => false,
        };
    }

    /// A train number that was lost once may be this train's again another day.
    fn forget_outdated_refusals(&mut self) {
        let mut current: BTreeSet<AliasName> = BTreeSet::new();
        for client in self.clients.values() {
            let sip_domain = self.sip_domain(&client.domain);
            let configured = self.configured_aliases(client);
            current.extend(
                configured
                    .iter()
                    .map(|alias| AliasName::of(alias, sip_domain)),
            );
        }
        for seat in self.seats.values_mut() {
            seat.dropped.retain(|name| current.contains(name));
        }
    }

    fn configured_aliases(&self, client: &Client) -> Vec<FunctionalAlias> {
        let sip_domain = self.sip_domain(&client.domain);
        let is_equipment =
            (self.seats.get(&client.seat)).is_some_and(|seat| seat.occupant == Occupant::Equipment);
        let templates = client.profile.app.aliases.iter().filter(|_| is_equipment);
        let aliases = templates.filter_map(|template| template.fill(&self.train, sip_domain));
        // One that names another configured domain is for the client there.
        let elsewhere = |alias: &FunctionalAlias| {
            let mut domains = self.config.domains.values();
            alias.host() != sip_domain
                && domains.any(|domain| domain.mcx.sip_domain == alias.host())
        };
        aliases.filter(|alias| !elsewhere(alias)).collect()
    }

    fn wanted_aliases(&self, client: &Client) -> Vec<FunctionalAlias> {
        let sip_domain = self.sip_domain(&client.domain);
        let mut aliases = self.configured_aliases(client);
        let Some(seat) = self.seats.get(&client.seat) else {
            return aliases;
        };
        aliases.retain(|alias| !seat.dropped.contains(&AliasName::of(alias, sip_domain)));
        // The configuration may have changed since it was stored.
        let patterns = &client.profile.app.allowed_aliases;
        let asked = (seat
            .asked
            .iter()
            .filter_map(|name| name.in_domain(sip_domain)))
        .filter(|alias| {
            patterns
                .iter()
                .any(|pattern| pattern.matches_in(alias, sip_domain))
        });
        for alias in asked.chain(client.granted_aliases.iter().cloned()) {
            if !aliases.contains(&alias) {
                aliases.push(alias);
            }
        }
        aliases
    }

    fn list_aliases(&self, profile: &Profile, acting: SeatKey) -> Reply {
        let clients = self
            .seats_of(profile)
            .filter_map(|seat| self.serving_client(seat));
        let active = clients.flat_map(|client| self.active_aliases(client));
        let sip_domain = self.sip_domain_of(acting);
        let offered = profile
            .app
            .allowed_aliases
            .iter()
            .filter_map(|pattern| pattern.literal(sip_domain));
        let show = |alias: FunctionalAlias| self.show(acting, &alias);
        Reply::AliasList(AliasList::new(
            active.map(show).collect(),
            offered.map(show).collect(),
        ))
    }

    fn read_alias(&self, client: ClientKey, text: &Alias) -> Result<FunctionalAlias, ApiError> {
        let sip_domain = self
            .clients
            .get(&client)
            .map_or("", |client| self.sip_domain(&client.domain));
        let template =
            AliasTemplate::literal(text.as_str()).map_err(|why| ill_formed("alias", why))?;
        (template.fill(&self.train, sip_domain))
            .ok_or_else(|| ill_formed("alias", "it makes no SIP URI"))
    }

    /// As an application writes it: with no domain, if that is the one used.
    fn show(&self, seat: SeatKey, alias: &FunctionalAlias) -> Alias {
        let identities = Identities {
            alias: Some(alias),
            ..Identities::default()
        };
        Alias::lossy(
            &identities
                .shown(self.sip_domain_of(seat))
                .unwrap_or_default(),
        )
    }

    fn sip_domain_of(&self, seat: SeatKey) -> &str {
        self.seats
            .get(&seat)
            .map_or("", |seat| self.sip_domain(&seat.domain))
    }

    fn outcome(&self, seat: SeatKey, alias: &FunctionalAlias, state: &AliasState) -> AliasOutcome {
        let mut outcome = AliasOutcome::new(self.show(seat, alias), wire_state(state));
        if let AliasState::Failed(why) = state {
            outcome.detail = Some(why.clone());
        }
        outcome
    }
}

impl Profile {
    fn manages_aliases(&self) -> bool {
        let from_train_data = |template: &AliasTemplate| template.needs().next().is_some();
        !self.app.allowed_aliases.is_empty() || self.app.aliases.iter().any(from_train_data)
    }
}

pub(super) fn wire_state(state: &AliasState) -> obapp_api::AliasState {
    use obapp_api::AliasState as Wire;
    match state {
        AliasState::Active => Wire::Active,
        AliasState::Inactive => Wire::Inactive,
        AliasState::InUse => Wire::InUse,
        AliasState::TakeOverPossible => Wire::TakeOverPossible,
        AliasState::LimitReached => Wire::LimitReached,
        AliasState::NotAllowed => Wire::NotAllowed,
        AliasState::TakenOver => Wire::TakenOver,
        _ => Wire::Failed,
    }
}
