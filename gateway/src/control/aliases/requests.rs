//! What an application or the command line asks about aliases and train data.

use mcx_client::{FunctionalAlias, Query, QueryAnswer, QueryId};
use obapp_api::{Alias, AliasList, ApiError, ErrorCause, UserId};
use tracing::info;

use crate::{
    control::{
        ClientKey, ClientOrder, Control, Profile, Review, Ticket,
        api::{Answer, Operation, Reply},
        bindings::{Outcome, forbidden, ill_formed},
        pending::Awaits,
        seats::SeatKey,
    },
    naming::{AliasTemplate, TrainField, alias_for_number},
};

/// Of one client.
const MAX_ALIASES: usize = 64;

impl Control {
    pub(in crate::control) fn operate_on_aliases(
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

    pub(in crate::control) fn on_query_answered(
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
            Ok(QueryAnswer::Unknown(why)) => Err(ApiError::new(
                ErrorCause::NotFound,
                format!("the network knows no such user or alias: {why}"),
            )),
            Ok(QueryAnswer::Refused(why)) => Err(forbidden(format!("the network refuses: {why}"))),
            Ok(_) => Err(ApiError::new(
                ErrorCause::Unavailable,
                "the answer does not fit the question",
            )),
            Err(why) => Err(ApiError::new(ErrorCause::Unavailable, why)),
        };
        self.resume(ticket, answer);
    }

    pub(in crate::control) fn replace_train_data(&mut self, data: obapp_api::TrainData) -> Answer {
        self.change_train_data(vec![
            (TrainField::TrainNumber, data.train_number),
            (TrainField::VehicleNumber, data.vehicle_number),
            (TrainField::EtcsId, data.etcs_id),
        ])
    }

    /// One bad value changes nothing.
    pub(in crate::control) fn change_train_data(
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
            self.forget_outdated_losses();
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
        let held = client.wanted_aliases.contains(&alias);
        if !allowed && !held && !self.configured_aliases(seat, sip_domain).contains(&alias) {
            let name = &app.name;
            return Err(forbidden(format!(
                "alias: {alias} is not allowed; it matches none of applications.{name}.allowed-aliases"
            )));
        }
        if client.wanted_aliases.len() >= MAX_ALIASES && !held {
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

    fn list_aliases(&self, profile: &Profile, acting: SeatKey) -> Reply {
        let clients = self
            .seats_of(profile)
            .filter_map(|seat| self.serving_client(seat));
        let active: Vec<_> = clients.flat_map(|key| self.active_aliases(key)).collect();
        let sip_domain = self.sip_domain_of(acting);
        let mut offered = self.configured_aliases(acting, sip_domain);
        offered.retain(|alias| !active.contains(alias));
        for pattern in &profile.app.allowed_aliases {
            let listed = pattern.literal(sip_domain);
            offered.extend(listed.filter(|alias| !offered.contains(alias)));
        }
        let show = |alias: FunctionalAlias| self.show(acting, &alias);
        Reply::AliasList(AliasList::new(
            active.into_iter().map(show).collect(),
            offered.into_iter().map(show).collect(),
        ))
    }

    fn read_alias(&self, client: ClientKey, text: &Alias) -> Result<FunctionalAlias, ApiError> {
        let sip_domain = self
            .clients
            .get(&client)
            .map_or("", |client| self.sip_domain(&client.domain));
        let numbers = &self.config.gsmr_numbers;
        if let Some(alias) = alias_for_number(numbers, text.as_str(), sip_domain) {
            return Ok(alias);
        }
        let template =
            AliasTemplate::literal(text.as_str()).map_err(|why| ill_formed("alias", why))?;
        (template.fill(&self.train, sip_domain))
            .ok_or_else(|| ill_formed("alias", "it makes no SIP URI"))
    }
}
