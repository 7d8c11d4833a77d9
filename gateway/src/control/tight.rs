//! Tight-coupled applications (FIS 2.2, 3.4.3.1.1): what they may reach, and what they are told.

use obapp_api::{Event, TransportAvailability};

use super::{Action, Control, Profile, radios::Bearer, timer::Timer};
use crate::{
    config::{Coupling, DomainName},
    host::Forwarding,
};

impl Control {
    pub(super) fn serve_tight_applications(&mut self) {
        let mut forwarding = Vec::new();
        let mut states = Vec::new();
        for (id, binding) in &self.bindings {
            let profile = &binding.profile;
            if profile.app.coupling != Coupling::Tight || !binding.bound {
                continue;
            }
            let ways = self.ways_out(profile);
            // The newest domain in reach. Home, reached by roaming, is not one to move to.
            let news = (self.domains_around().into_iter()).find(|domain| {
                let bearer = self.choose_bearer(profile, Some(domain), None);
                !self.stopping && bearer.is_some_and(|bearer| self.works(&bearer))
            });
            let domain = news.unwrap_or(&self.transition.serving);
            states.push((*id, news.is_some(), domain.clone()));
            forwarding.extend(ways);
        }
        // The way is open before the application hears of it.
        if forwarding != self.forwarding {
            self.forwarding = forwarding.clone();
            self.act(Action::Forward(forwarding));
        }
        for (id, available, domain) in states {
            let binding = self.bindings.get_mut(&id);
            if let Some(crossed) = binding.and_then(|binding| binding.learn(available, &domain)) {
                let plmn = self.plmn_of(&domain).map(|plmn| plmn.to_string());
                let news = TransportAvailability::new(available, crossed, plmn);
                self.notify(id, Event::TransportAvailability(news));
            }
        }
    }

    /// The goal, the serving domain and, for a time, the one that was left.
    fn domains_around(&self) -> Vec<&DomainName> {
        let left = (self.transition.previous.as_ref()).filter(|_| self.timers.runs(Timer::Overlap));
        let mut domains = vec![self.transition.goal(), &self.transition.serving];
        domains.extend(left);
        domains
    }

    fn ways_out(&self, profile: &Profile) -> Vec<Forwarding> {
        // Home is always open, since its IdMS gives the token for any other domain.
        let home = &self.config.home_domain;
        let around = self.domains_around();
        let open = (self.config.domains.iter()).filter(|(name, domain)| {
            (*name == home || around.contains(name)) && !domain.networks.is_empty()
        });
        open.filter_map(|(name, domain)| {
            // Another radio means another source address, which breaks the flows under way.
            let current = (self.forwarding.iter())
                .find(|way| {
                    way.addresses == profile.app.addresses && way.networks == domain.networks
                })
                .and_then(|way| {
                    self.radios
                        .iter()
                        .find(|(_, radio)| radio.index == way.radio)
                });
            let kept = current.filter(|(_, radio)| radio.works() && self.reaches(radio, name));
            let radio = match kept {
                Some((_, radio)) => radio,
                None => {
                    let current = current.map(|(name, _)| name);
                    let roaming = || {
                        self.choose_bearer(profile, None, current)
                            .filter(|_| name == home)
                    };
                    let Bearer { radio, .. } = self
                        .choose_bearer(profile, Some(name), current)
                        .or_else(roaming)?;
                    self.radios.get(&radio)?
                }
            };
            Some(Forwarding {
                addresses: profile.app.addresses.clone(),
                networks: domain.networks.clone(),
                radio: radio.index,
                dscp: profile.category.qos.dscp,
            })
        })
        .collect()
    }
}
