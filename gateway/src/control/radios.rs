//! What is known of each radio, and which one is best for whom.

use std::time::Duration;

use tracing::{info, warn};

use super::{Action, Control, PlaneOrder, Profile, Review, timer::Timer};
use crate::{
    config::{self, DomainName, Plmn, PlmnChoice, RadioName},
    radio::{RadioStatus, Watch},
};

/// For how long a radio without a link keeps another from taking its place in its network.
const OUTAGE: Duration = Duration::from_secs(8);

pub(super) struct Radio {
    pub index: usize,
    /// It follows the serving domain.
    pub steerable: bool,
    pub status: RadioStatus,
    /// The network that it was last told to select.
    pub asked: Option<Plmn>,
    /// The network that it will be told to select, once its sessions have left it.
    pub leaving_for: Option<Plmn>,
    /// Where it last came to rest since it was told.
    pub rested_on: Option<Plmn>,
    pub legs: usize,
    has_failed: bool,
    watch: Option<Watch>,
}

/// One bearer of one radio. A socket lives no longer than its bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bearer {
    pub radio: RadioName,
    pub epoch: u64,
}

impl Radio {
    pub fn new(config: &config::Radio, serving: Option<Plmn>) -> Self {
        let steerable =
            (config.modem()).is_some_and(|modem| modem.plmn == PlmnChoice::FollowDomain);
        Self {
            index: config.index,
            steerable,
            status: RadioStatus::default(),
            asked: serving.filter(|_| steerable),
            leaving_for: None,
            rested_on: None,
            legs: 0,
            has_failed: false,
            watch: None,
        }
    }

    pub fn works(&self) -> bool {
        self.status.link.is_some() && !self.status.silent
    }

    /// Registration alone says little: a module that has restarted takes any network, until its
    /// driver has chosen again.
    pub fn network_in_use(&self) -> Option<Plmn> {
        self.status.plmn.filter(|_| self.status.link.is_some())
    }

    /// Whether it has yet to report the outcome of its last selection.
    pub fn is_selecting(&self) -> bool {
        self.steerable && (self.status.selecting || self.status.asked != self.asked)
    }

    /// The network that it is meant to be on.
    pub fn destination(&self) -> Option<Plmn> {
        self.leaving_for.or(self.asked)
    }

    /// Whether it works, or is on its way to a network.
    pub fn is_alive(&self) -> bool {
        self.works() || self.is_selecting()
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving_for.is_some() || (self.is_selecting() && self.status.plmn != self.asked)
    }
}

impl Control {
    /// The network that a radio must be told to select when it starts.
    pub fn initial_plmn(&self, radio: &RadioName) -> Option<Plmn> {
        self.radios.get(radio)?.asked
    }

    pub(super) fn on_radio_status(&mut self, name: &RadioName, status: RadioStatus) {
        let Some(radio) = self.radios.get_mut(name) else {
            return;
        };
        let (worked, was_alive) = (radio.works(), radio.is_alive());
        let old = std::mem::replace(&mut radio.status, status);
        let new = &radio.status;
        let matters = |s: &RadioStatus| (s.link.clone(), s.plmn, s.asked, s.selecting, s.silent);
        let changed = matters(&old) != matters(new);
        if let (Some(old), Some(new)) = (&old.link, &new.link)
            && old.mtu != new.mtu
        {
            let (radio, mtu) = (radio.index, new.mtu);
            self.actions
                .push_back(Action::Plane(PlaneOrder::SetLinkMtu { radio, mtu }));
        }
        if radio.works() {
            self.timers.stop(Timer::Outage(name.clone()));
        } else if was_alive && !radio.is_alive() {
            let until = self.now.instant + OUTAGE;
            self.timers.set(Timer::Outage(name.clone()), until);
        }
        if worked && !radio.works() {
            if radio.is_selecting() {
                info!(radio = %name, "radio leaves its network");
            } else {
                warn!(radio = %name, why = radio.status.problem.as_deref(), "radio lost");
            }
            radio.has_failed = true;
            self.timers.stop(Timer::Probation(name.clone()));
        } else if !worked && radio.works() {
            info!(radio = %name, plmn = radio.status.plmn.map(|plmn| plmn.to_string()), "radio up");
            if radio.has_failed {
                self.start_timer(Timer::Probation(name.clone()), self.config.timers.failback);
            }
        }
        if changed {
            self.notice_drift(name);
            self.doubt(Review::Sessions);
        }
        self.update_serving_cell();
    }

    pub(super) fn exists(&self, bearer: &Bearer) -> bool {
        let link = (self.radios.get(&bearer.radio)).and_then(|radio| radio.status.link.as_ref());
        link.is_some_and(|link| link.epoch == bearer.epoch)
    }

    pub(super) fn works(&self, bearer: &Bearer) -> bool {
        self.exists(bearer) && self.radios.get(&bearer.radio).is_some_and(Radio::works)
    }

    /// The configured domain whose network the radio is on.
    pub(super) fn domain_of(&self, radio: &Radio) -> Option<&DomainName> {
        self.domain_with(radio.status.plmn?)
    }

    pub(super) fn domain_with(&self, plmn: Plmn) -> Option<&DomainName> {
        let mut domains = self.config.domains.iter();
        domains
            .find(|(_, domain)| domain.plmn == Some(plmn))
            .map(|(name, _)| name)
    }

    /// A fixed link or a public network reaches every domain; a domain's network, only its own.
    pub(super) fn reaches(&self, radio: &Radio, domain: &DomainName) -> bool {
        radio.status.link.is_some() && self.domain_of(radio).is_none_or(|on| on == domain)
    }

    /// The first fit radio of the application's category. With no `domain` it may roam.
    pub(super) fn choose_bearer(
        &self,
        profile: &Profile,
        domain: Option<&DomainName>,
        current: Option<&RadioName>,
    ) -> Option<Bearer> {
        let (name, radio) = (self.radios_of(profile))
            .filter(|(_, radio)| radio.status.link.is_some())
            .filter(|(_, radio)| domain.is_none_or(|domain| self.reaches(radio, domain)))
            .min_by_key(|&(name, radio)| {
                let doubtful =
                    radio.status.silent || self.timers.runs(Timer::Probation(name.clone()));
                (
                    radio.status.silent,
                    radio.is_leaving(),
                    doubtful && current != Some(name),
                )
            })?;
        Some(Bearer {
            radio: name.clone(),
            epoch: radio.status.link.as_ref()?.epoch,
        })
    }

    /// In order of preference.
    pub(super) fn radios_of<'a>(
        &'a self,
        profile: &'a Profile,
    ) -> impl Iterator<Item = (&'a RadioName, &'a Radio)> {
        (profile.category.radios.iter()).filter_map(|name| self.radios.get_key_value(name))
    }

    /// Has each radio check its liveness, closely while anything depends on it.
    pub(super) fn watch_radios(&mut self) {
        let changes = self.radios.iter().filter_map(|(name, radio)| {
            let on_it = |bearer: &Option<Bearer>| bearer.as_ref().is_some_and(|b| b.radio == *name);
            let mut clients = self.clients.values().filter(|client| on_it(&client.bearer));
            let domain = (self.domain_of(radio))
                .or(clients.clone().next().map(|client| &client.domain))
                .unwrap_or(&self.config.home_domain);
            let mcx = &self.config.domains.get(domain)?.mcx;
            let watch = Watch {
                targets: mcx.pcscf.clone(),
                transport: mcx.transport,
                urgent: radio.legs > 0
                    || clients.any(|client| client.legs > 0)
                    || self.forwarding.iter().any(|open| open.radio == radio.index),
            };
            (radio.watch.as_ref() != Some(&watch)).then(|| (name.clone(), watch))
        });
        for (name, watch) in changes.collect::<Vec<_>>() {
            if let Some(radio) = self.radios.get_mut(&name) {
                radio.watch = Some(watch.clone());
            }
            self.act(Action::Watch(name, watch));
        }
    }

    /// Applications are given the cell of the first radio in the serving domain (FIS 3.2.2.1.8).
    pub(super) fn update_serving_cell(&mut self) {
        let serving = Some(&self.transition.serving);
        let cell = (self.radios.values())
            .filter(|radio| radio.status.cell.is_some())
            .min_by_key(|radio| (self.domain_of(radio) != serving, radio.index))
            .and_then(|radio| radio.status.cell);
        self.subscriptions
            .set_cell(cell.map(|cell| cell.to_string()));
        self.report_locations();
    }
}
