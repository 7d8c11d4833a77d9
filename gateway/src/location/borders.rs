//! Turns fixes into the trigger of a transition.

use std::time::{Duration, Instant};

use super::{Area, Fix};
use crate::config::{Config, DomainName};

/// An area counts as entered, or as left, once the train has been far enough past its edge for
/// long enough. Where areas overlap, the one entered last is the train's.
#[derive(Debug)]
pub struct Borders {
    areas: Vec<Watched>,
    distance: f64,
    time: Duration,
    /// In the order of entering. `None` before the first fix.
    entered: Option<Vec<DomainName>>,
}

#[derive(Debug)]
struct Watched {
    domain: DomainName,
    area: Area,
    /// Since when the train has been on the other side.
    crossed: Option<Instant>,
}

impl Borders {
    pub fn new(config: &Config) -> Self {
        let domains = config.domains.iter();
        let areas = domains.filter_map(|(name, domain)| Some((name.clone(), domain.area.clone()?)));
        let location = &config.location;
        Self::of(areas, location.border_distance, location.border_time)
    }

    pub fn of(
        areas: impl IntoIterator<Item = (DomainName, Area)>,
        distance: f64,
        time: Duration,
    ) -> Self {
        let watched = |(domain, area)| Watched {
            domain,
            area,
            crossed: None,
        };
        Self {
            areas: areas.into_iter().map(watched).collect(),
            distance,
            time,
            entered: None,
        }
    }

    /// Takes new areas and margins. An area that the train is already in is not entered again.
    pub fn revise(&mut self, config: &Config) {
        let old = std::mem::replace(self, Self::new(config));
        for watched in &mut self.areas {
            let same = old.areas.iter().find(|it| it.domain == watched.domain);
            watched.crossed = same.and_then(|it| it.crossed);
        }
        self.entered = old.entered.map(|mut entered| {
            entered.retain(|domain| self.areas.iter().any(|it| it.domain == *domain));
            entered
        });
    }

    /// The domain whose area the train has just entered. The first fix counts at once: the
    /// train may have been moved while it was off.
    pub fn update(&mut self, fix: Option<&Fix>) -> Option<DomainName> {
        let Some(fix) = fix else {
            self.areas.iter_mut().for_each(|area| area.crossed = None);
            return None;
        };
        let before = self.current().cloned();
        let entered = match self.entered.take() {
            Some(entered) => self.follow(entered, fix),
            None => self.containing(fix),
        };
        self.entered = Some(entered);
        self.current()
            .cloned()
            .filter(|now| Some(now) != before.as_ref())
    }

    /// The domain whose area the train was last known to be in.
    pub fn current(&self) -> Option<&DomainName> {
        self.entered.as_ref()?.last()
    }

    /// The deepest last.
    fn containing(&self, fix: &Fix) -> Vec<DomainName> {
        let depth = |watched: &Watched| watched.area.depth(fix.measurement.position);
        let mut inside: Vec<_> = self.areas.iter().filter(|it| depth(it) > 0.0).collect();
        inside.sort_by(|a, b| depth(a).total_cmp(&depth(b)));
        inside.iter().map(|it| it.domain.clone()).collect()
    }

    fn follow(&mut self, mut entered: Vec<DomainName>, fix: &Fix) -> Vec<DomainName> {
        let margin = self.distance.max(fix.measurement.accuracy.unwrap_or(0.0));
        for watched in &mut self.areas {
            let was_inside = entered.contains(&watched.domain);
            let depth = watched.area.depth(fix.measurement.position);
            let past_the_edge = if was_inside { -depth } else { depth };
            if past_the_edge <= margin {
                watched.crossed = None;
                continue;
            }
            let crossed = *watched.crossed.get_or_insert(fix.at);
            if fix.at.saturating_duration_since(crossed) < self.time {
                continue;
            }
            watched.crossed = None;
            match was_inside {
                true => entered.retain(|domain| *domain != watched.domain),
                false => entered.push(watched.domain.clone()),
            }
        }
        entered
    }
}
