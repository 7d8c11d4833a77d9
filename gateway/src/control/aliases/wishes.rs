//! Which aliases a seat should hold: the configured ones, and what has been asked for, given and
//! lost since.

use std::collections::{BTreeMap, BTreeSet};

use mcx_client::FunctionalAlias;
use serde::{Deserialize, Serialize};

use crate::{
    config::{DomainName, Role},
    control::{
        ClientKey, Control,
        clients::Client,
        seats::{Occupant, SeatKey},
    },
};

/// How a seat's aliases differ from its configuration. This is part of the state file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::control) struct Wishes {
    /// Activated at run time.
    #[serde(rename = "aliases")]
    asked: BTreeSet<AliasName>,
    /// Configured, but given up or taken over.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    dropped: BTreeSet<AliasName>,
    /// Activated by a domain's network. They mean nothing in another.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    given: BTreeMap<DomainName, BTreeSet<FunctionalAlias>>,
}

/// An alias apart from the domain used, so that it can cross a border (FIS 3.4.3.1.3).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct AliasName {
    user: String,
    /// Only if that is not the domain used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    host: Option<String>,
}

impl Control {
    /// In the order in which they are presented.
    pub(super) fn wanted_aliases(&self, client: &Client) -> Vec<FunctionalAlias> {
        let sip_domain = self.sip_domain(&client.domain);
        let mut aliases = self.configured_aliases(client.seat, sip_domain);
        let Some(wishes) = self.seats.get(&client.seat).map(|seat| &seat.wishes) else {
            return aliases;
        };
        aliases.retain(|alias| !wishes.dropped.contains(&AliasName::of(alias, sip_domain)));
        // The configuration may have changed since it was stored.
        let patterns = &client.profile.app.allowed_aliases;
        let asked = (wishes.asked.iter())
            .filter_map(|name| name.in_domain(sip_domain))
            .filter(|alias| patterns.iter().any(|it| it.matches_in(alias, sip_domain)));
        let given = wishes.given.get(&client.domain).into_iter().flatten();
        for alias in asked.chain(given.cloned()) {
            if !aliases.contains(&alias) {
                aliases.push(alias);
            }
        }
        aliases
    }

    /// The application's `aliases`, as far as the train data fills them. A driver has none.
    pub(super) fn configured_aliases(
        &self,
        seat: SeatKey,
        sip_domain: &str,
    ) -> Vec<FunctionalAlias> {
        let equipment = (self.seats.get(&seat)).filter(|seat| seat.occupant == Occupant::Equipment);
        let templates = equipment.iter().flat_map(|seat| &seat.profile.app.aliases);
        let aliases = templates.filter_map(|template| template.fill(&self.train, sip_domain));
        // One that names another configured domain is for the client there.
        let elsewhere = |alias: &FunctionalAlias| {
            let mut domains = self.config.domains.values();
            alias.host() != sip_domain
                && domains.any(|domain| domain.mcx.sip_domain == alias.host())
        };
        aliases.filter(|alias| !elsewhere(alias)).collect()
    }

    /// What outlives a restart. A fixed alias is wanted again then, whatever became of it: ETCS
    /// has no way to ask for its own.
    pub(in crate::control) fn lasting_wishes(&self, seat: SeatKey) -> Wishes {
        let wishes = self.seats.get(&seat).map(|seat| seat.wishes.clone());
        let mut wishes = wishes.unwrap_or_default();
        (wishes.dropped).retain(|name| self.is_configured(seat, name, true));
        wishes
    }

    pub(super) fn keep(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        self.wish(key, alias, true);
    }

    pub(super) fn give_up(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        self.forget_gift(key, alias);
        self.wish(key, alias, false);
    }

    pub(super) fn accept_gift(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        let Some(client) = self.clients.get(&key) else {
            return;
        };
        if self.is_configured_for(client, alias) {
            self.keep(key, alias);
        } else if let Some(seat) = self.seats.get_mut(&client.seat) {
            let given = seat.wishes.given.entry(client.domain.clone());
            given.or_default().insert(alias.clone());
        }
    }

    /// The client that lost an alias never asks for it again by itself. Whether the other domains
    /// follow is decided here: the one that a train has left may take back what it likes, and a
    /// trackside application's domains are independent (FIS 2.1.2.1.16).
    pub(super) fn accept_loss(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        let everywhere = self.clients.get(&key).is_some_and(|client| {
            let seat = self.seats.get(&client.seat);
            seat.is_some_and(|seat| seat.domain == client.domain)
                && (self.config.role == Role::Onboard || !self.is_configured_for(client, alias))
        });
        match everywhere {
            true => self.give_up(key, alias),
            false => self.forget_gift(key, alias),
        }
    }

    pub(super) fn forget_gift(&mut self, key: ClientKey, alias: &FunctionalAlias) {
        let seat = (self.clients.get(&key)).and_then(|client| self.seats.get_mut(&client.seat));
        if let Some(seat) = seat {
            seat.wishes.given.retain(|_, aliases| {
                aliases.remove(alias);
                !aliases.is_empty()
            });
        }
    }

    /// A train that comes back to a domain does not claim the roles that it was once given there.
    pub(super) fn forget_gifts_left_behind(&mut self) {
        let gifted =
            (self.seats.iter()).filter(|(_, seat)| !self.stopping && !seat.wishes.given.is_empty());
        for key in gifted.map(|(key, _)| *key).collect::<Vec<_>>() {
            let mut present = self.needed_domains(key);
            present.extend(
                self.clients_of(key)
                    .map(|(_, client)| client.domain.clone()),
            );
            if let Some(seat) = self.seats.get_mut(&key) {
                (seat.wishes.given).retain(|domain, _| present.contains(domain));
            }
        }
    }

    /// A train number that was lost once may be this train's again another day.
    pub(in crate::control) fn forget_outdated_losses(&mut self) {
        for key in self.seats.keys().copied().collect::<Vec<_>>() {
            let lost = self.seats.get(&key).map(|seat| seat.wishes.dropped.clone());
            let mut lost = lost.unwrap_or_default();
            lost.retain(|name| self.is_configured(key, name, false));
            if let Some(seat) = self.seats.get_mut(&key) {
                seat.wishes.dropped = lost;
            }
        }
    }

    fn wish(&mut self, key: ClientKey, alias: &FunctionalAlias, wanted: bool) {
        let Some(client) = self.clients.get(&key) else {
            return;
        };
        let name = AliasName::of(alias, self.sip_domain(&client.domain));
        let configured = self.is_configured_for(client, alias);
        let Some(wishes) = (self.seats.get_mut(&client.seat)).map(|seat| &mut seat.wishes) else {
            return;
        };
        wishes.asked.remove(&name);
        wishes.dropped.remove(&name);
        match (wanted, configured) {
            (true, false) => wishes.asked.insert(name),
            (false, true) => wishes.dropped.insert(name),
            _ => false,
        };
    }

    fn is_configured_for(&self, client: &Client, alias: &FunctionalAlias) -> bool {
        (self.configured_aliases(client.seat, self.sip_domain(&client.domain))).contains(alias)
    }

    /// Whether one of the application's `aliases` now makes `name`, in any domain.
    fn is_configured(&self, seat: SeatKey, name: &AliasName, from_train_data: bool) -> bool {
        let seat = self.seats.get(&seat);
        let mut templates = (seat.iter().flat_map(|seat| &seat.profile.app.aliases))
            .filter(|template| !from_train_data || template.needs().next().is_some());
        templates.any(|template| {
            self.config.domains.values().any(|domain| {
                let sip_domain = &domain.mcx.sip_domain;
                (template.fill(&self.train, sip_domain))
                    .is_some_and(|alias| AliasName::of(&alias, sip_domain) == *name)
            })
        })
    }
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
