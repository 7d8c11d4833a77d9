//! Functional aliases (FIS 3.1.3): what each client holds, and what its application is told.

mod requests;
mod wishes;

use std::collections::BTreeSet;

use mcx_client::{AliasState, FunctionalAlias};
use obapp_api::{Alias, AliasOutcome, Event};
use tracing::info;

pub(super) use self::wishes::Wishes;
use super::{
    ClientKey, ClientOrder, Control, Profile, Review, api::Reply, pending::Awaits, seats::SeatKey,
};
use crate::naming::{AliasTemplate, Identities, Remote};

impl Control {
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
        let is_gift = is_active && by_network && !client.wanted_aliases.contains(&alias);
        let is_news = match state {
            AliasState::Inactive => before == Some(AliasState::Active),
            _ => before.as_ref() != Some(&state),
        };
        if is_news {
            info!(user = %client.mc_id, %alias, ?state, by_network, "alias changed");
        }
        match state {
            AliasState::Active if activating => self.keep(key, &alias),
            AliasState::Active if is_gift => self.accept_gift(key, &alias),
            AliasState::Active | AliasState::Inactive | AliasState::Failed(_) => {}
            AliasState::TakenOver => self.accept_loss(key, &alias),
            _ => self.forget_gift(key, &alias),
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
        self.forget_gifts_left_behind();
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

    /// The seat that calls `remote`: the `acting` one, unless only the equipment holds an alias
    /// that this remote is to be shown. A user cannot present another's alias.
    pub(super) fn presenting_seat(
        &self,
        profile: &Profile,
        acting: SeatKey,
        remote: &Remote,
    ) -> SeatKey {
        let has_alias = |seat: &SeatKey| {
            (self.serving_client(*seat))
                .is_some_and(|client| remote.own_alias(&self.active_aliases(client)).is_some())
        };
        let chosen = (remote.present.as_ref()).and_then(|_| self.seats_of(profile).find(has_alias));
        chosen.unwrap_or(acting)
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

    /// The driver's first.
    fn seats_of(&self, profile: &Profile) -> impl Iterator<Item = SeatKey> {
        let equipment = self
            .apps
            .get(&profile.app.name)
            .and_then(|app| app.equipment);
        self.driver_of(profile).into_iter().chain(equipment)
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
