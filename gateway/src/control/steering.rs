//! Which network each radio selects: with two radios make before break, with one break late.

use std::{cmp::Reverse, time::Duration};

use tracing::info;

use super::{
    Action, Control, Profile, Review,
    clients::{Client, Preparation},
    radios::Radio,
    timer::Timer,
};
use crate::config::{Coupling, DomainName, Plmn, RadioName};

/// How long sessions may take to leave a radio that is to change network. One that has just been
/// offered needs its answer first, and then its move.
const VACATING: Duration = Duration::from_secs(8);

impl Control {
    pub(super) fn plan_radios(&mut self) {
        let goal = self.transition.goal().clone();
        let Some(plmn) = self.plmn_of(&goal).filter(|_| !self.stopping) else {
            return;
        };
        let split = self.needs_two_networks(&goal);
        let going = (self.radios.iter())
            .filter(|(_, radio)| radio.steerable && (!split || radio.status.plmn == Some(plmn)));
        for name in going.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.send_radio(&name, plmn);
        }
        let travellers = self.apps.values().map(|app| app.profile.clone());
        for profile in travellers.collect::<Vec<_>>() {
            if split && self.is_bound_for(&profile, &goal) {
                self.send_a_scout(&profile, &goal, plmn);
            }
        }
    }

    /// Tells the radios that nothing can leave any more to change network.
    pub(super) fn switch_vacated_radios(&mut self) {
        let vacated = self.radios.iter().filter_map(|(name, radio)| {
            let plmn = radio.leaving_for?;
            let waits = self.timers.runs(Timer::Vacate(name.clone())) && self.has_stragglers(name);
            (!waits).then(|| (name.clone(), plmn))
        });
        for (name, plmn) in vacated.collect::<Vec<_>>() {
            self.select(&name, plmn);
        }
    }

    pub(super) fn select(&mut self, name: &RadioName, plmn: Plmn) {
        let Some(radio) = self.radios.get_mut(name) else {
            return;
        };
        info!(radio = %name, %plmn, "radio selects a network");
        (radio.asked, radio.leaving_for, radio.rested_on) = (Some(plmn), None, None);
        self.timers.stop(Timer::Vacate(name.clone()));
        self.act(Action::SelectPlmn(name.clone(), plmn));
        self.doubt(Review::Pool);
    }

    pub(super) fn plmn_of(&self, domain: &DomainName) -> Option<Plmn> {
        self.config.domains.get(domain)?.plmn
    }

    /// Whether the radio reaches the serving domain and stays, or is on its way there.
    pub(super) fn holds_serving_domain(&self, radio: &Radio) -> bool {
        let serving = &self.transition.serving;
        match radio.is_leaving() {
            true => radio.is_alive() && radio.destination() == self.plmn_of(serving),
            false => radio.works() && self.reaches(radio, serving),
        }
    }

    /// Whether the client's radio is about to change network, and it has no other.
    pub(super) fn is_losing_its_radio(&self, client: &Client) -> bool {
        let radio = (client.bearer.as_ref()).and_then(|bearer| self.radios.get(&bearer.radio));
        radio.is_some_and(Radio::is_leaving)
    }

    fn needs_two_networks(&self, goal: &DomainName) -> bool {
        if self.transition.target().is_some() {
            return goal != &self.transition.serving;
        }
        let mut clients = self.clients.values();
        clients.any(|client| client.domain != *goal && self.travels(&client.profile))
            || (self.timers.runs(Timer::Overlap) && !self.forwarding.is_empty())
    }

    fn is_bound_for(&self, profile: &Profile, goal: &DomainName) -> bool {
        match profile.app.coupling {
            Coupling::Tight => true,
            Coupling::Loose | Coupling::SuperLoose => {
                // With nobody to migrate, any radio that gets there completes the transition.
                (self.travels(profile) && profile.app.domains.contains(goal))
                    || !self.anyone_migrates_to(goal)
            }
        }
    }

    /// Sees that one of the application's radios is in, or on its way to, the domain `goal`.
    fn send_a_scout(&mut self, profile: &Profile, goal: &DomainName, plmn: Plmn) {
        let provides = |(name, radio): (&RadioName, &Radio)| match radio.steerable {
            true => {
                let awaited = radio.is_alive() || self.timers.runs(Timer::Outage(name.clone()));
                radio.destination() == Some(plmn) && awaited
            }
            false => self.reaches(radio, goal),
        };
        if self.radios_of(profile).any(provides) {
            return;
        }
        let spare = (self.radios_of(profile).enumerate())
            .filter(|(_, (_, radio))| radio.steerable)
            .max_by_key(|&(rank, (name, radio))| {
                let busy = (
                    self.holds_serving_domain(radio),
                    self.anchors_calls(name),
                    self.serves_travellers(name),
                );
                (radio.is_alive(), Reverse(busy), rank)
            });
        let Some((_, (name, radio))) = spare.filter(|(_, (_, it))| it.destination() != Some(plmn))
        else {
            return;
        };
        let name = name.clone();
        let is_the_last = *goal != self.transition.serving
            && !(self.radios_of(profile))
                .any(|(other, radio)| *other != name && self.holds_serving_domain(radio));
        if is_the_last {
            if radio.works() && !self.is_prepared_for(goal) {
                return;
            }
            self.transition.break_with_serving_domain();
        }
        self.send_radio(&name, plmn);
    }

    /// Whether the clients for `goal` have done what they can while home is still in reach.
    fn is_prepared_for(&self, goal: &DomainName) -> bool {
        let states = (self.migrating_seats(goal))
            .map(|seat| {
                self.client_in(seat, goal)
                    .map(|(_, client)| &client.preparation)
            })
            .collect::<Vec<_>>();
        let answered = |state: &Option<&Preparation>| {
            matches!(state, Some(Preparation::Done | Preparation::Failed(_)))
        };
        states.is_empty()
            || (states.contains(&Some(&Preparation::Done))
                && (self.transition.is_overdue() || states.iter().all(answered)))
    }

    fn send_radio(&mut self, name: &RadioName, plmn: Plmn) {
        let Some(radio) = self.radios.get_mut(name) else {
            return;
        };
        if radio.destination() == Some(plmn) {
            return;
        }
        if radio.asked == Some(plmn) {
            radio.leaving_for = None;
            self.timers.stop(Timer::Vacate(name.clone()));
        } else if radio.status.plmn == Some(plmn) {
            self.select(name, plmn);
        } else {
            radio.leaving_for = Some(plmn);
            self.start_timer(Timer::Vacate(name.clone()), VACATING);
            self.doubt(Review::Sessions);
        }
    }

    fn serves_travellers(&self, name: &RadioName) -> bool {
        self.clients.values().any(|client| {
            self.travels(&client.profile)
                && client
                    .bearer
                    .as_ref()
                    .is_some_and(|bearer| bearer.radio == *name)
        })
    }

    /// Whether the radio still carries a leg whose session can go on by another.
    fn has_stragglers(&self, name: &RadioName) -> bool {
        let is_elsewhere = |client: Option<&Client>| {
            let bearer = client.and_then(|client| client.bearer.as_ref());
            bearer.is_some_and(|bearer| bearer.radio != *name)
        };
        (self.legs.values().filter(|leg| leg.bearer.radio == *name))
            .filter_map(|leg| self.clients.get(&leg.client))
            .any(|client| {
                let serving = || self.clients.get(&self.serving_client(client.seat)?);
                is_elsewhere(Some(client)) || is_elsewhere(serving())
            })
    }
}
