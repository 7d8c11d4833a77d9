//! Tight-coupled applications (FIS 2.2, 3.4.3.1.1): what they may reach, and what they are told.

use obapp_api::{DynamicId, Event, TransportAvailability};

use super::{Action, Control, Profile, radios::Bearer, timer::Timer};
use crate::{
    config::{Coupling, DomainName, RadioName},
    host::Forwarding,
};

/// How an application reaches the networks of one domain.
struct Way {
    domain: DomainName,
    bearer: Bearer,
    forwarding: Forwarding,
}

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
            states.push(match self.newest_in_reach(&ways) {
                Some(way) => (*id, way.domain.clone(), Some(way.bearer.clone())),
                None => (*id, self.transition.serving.clone(), None),
            });
            forwarding.extend(ways.into_iter().map(|way| way.forwarding));
        }
        // The way is open before the application hears of it.
        if forwarding != self.forwarding {
            self.forwarding = forwarding.clone();
            self.act(Action::Forward(forwarding));
        }
        for (id, domain, bearer) in states {
            self.announce_way(id, &domain, bearer);
        }
    }

    /// Whether a tight-coupled application that could use another radio is on this one. Unlike a
    /// session, its calls cannot be moved.
    pub(super) fn anchors_calls(&self, name: &RadioName) -> bool {
        self.bindings.values().any(|binding| {
            binding.profile.category.radios.len() > 1
                && (binding.bearer.as_ref()).is_some_and(|bearer| bearer.radio == *name)
        })
    }

    fn announce_way(&mut self, id: DynamicId, domain: &DomainName, bearer: Option<Bearer>) {
        let Some(binding) = self.bindings.get_mut(&id) else {
            return;
        };
        // On another bearer it has another address, and gets no call until it registers again. A
        // moment without the domain is how OBapp can tell it so.
        let moved = binding.domain.as_ref() == Some(domain) && binding.bearer != bearer;
        let states = moved.then_some(false).into_iter().chain([bearer.is_some()]);
        binding.bearer = bearer;
        let news: Vec<_> = states
            .filter_map(|available| Some((available, binding.learn(available, domain)?)))
            .collect();
        for (available, crossed) in news {
            let plmn = self.plmn_of(domain).map(|plmn| plmn.to_string());
            let news = TransportAvailability::new(available, crossed, plmn);
            self.notify(id, Event::TransportAvailability(news));
        }
    }

    /// Home, reached by roaming, is not a domain to move to.
    fn newest_in_reach<'a>(&self, ways: &'a [Way]) -> Option<&'a Way> {
        let around = self.domains_around().into_iter();
        around
            .filter_map(|domain| ways.iter().find(|way| way.domain == *domain))
            .find(|way| !self.stopping && self.serves(&way.bearer.radio, &way.domain))
    }

    fn serves(&self, radio: &RadioName, domain: &DomainName) -> bool {
        (self.radios.get(radio)).is_some_and(|radio| radio.works() && self.reaches(radio, domain))
    }

    /// The goal, the serving domain and, for a time, the one that was left.
    fn domains_around(&self) -> Vec<&DomainName> {
        let left = (self.transition.previous.as_ref()).filter(|_| self.timers.runs(Timer::Overlap));
        let mut domains = vec![self.transition.goal(), &self.transition.serving];
        domains.extend(left);
        domains
    }

    fn ways_out(&self, profile: &Profile) -> Vec<Way> {
        // Home is always open, since its IdMS gives the token for any other domain.
        let home = &self.config.home_domain;
        let around = self.domains_around();
        let open = (self.config.domains.iter()).filter(|(name, domain)| {
            (*name == home || around.contains(name)) && !domain.networks.is_empty()
        });
        open.filter_map(|(name, domain)| {
            let addresses = &profile.app.addresses;
            let current = (self.forwarding.iter())
                .find(|open| open.addresses == *addresses && open.networks == domain.networks)
                .and_then(|open| {
                    let mut radios = self.radios_of(profile);
                    radios.find(|(_, radio)| radio.index == open.radio)
                });
            let bearer = self.bearer_towards(profile, name, current.map(|(name, _)| name))?;
            let forwarding = Forwarding {
                application: profile.app.name.clone(),
                addresses: addresses.clone(),
                networks: domain.networks.clone(),
                radio: self.radios.get(&bearer.radio)?.index,
                dscp: profile.category.qos.dscp,
            };
            Some(Way {
                domain: name.clone(),
                bearer,
                forwarding,
            })
        })
        .collect()
    }

    /// Keeps to `current` while it can: another radio means another source address, which breaks
    /// the flows under way.
    fn bearer_towards(
        &self,
        profile: &Profile,
        domain: &DomainName,
        current: Option<&RadioName>,
    ) -> Option<Bearer> {
        let kept = current.and_then(|name| {
            let radio = self.radios.get(name).filter(|radio| radio.works())?;
            Some(Bearer {
                radio: name.clone(),
                epoch: radio.status.link.as_ref()?.epoch,
            })
        });
        let direct = (kept.clone())
            .filter(|bearer| self.serves(&bearer.radio, domain))
            .or_else(|| self.choose_bearer(profile, Some(domain), current));
        if *domain != self.config.home_domain {
            return direct;
        }
        direct
            .or(kept)
            .or_else(|| self.choose_bearer(profile, None, current))
    }
}
