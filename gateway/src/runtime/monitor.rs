//! The gateway's view of itself: its overview, its alarms, and the line that systemd shows.

use std::{
    mem,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use tracing::info;

use super::Gateway;
use crate::{
    certificates::Lifetime,
    config::Config,
    control::Input,
    ops::{
        alarms::{self, AlarmKind, Alarms, Condition},
        overview::{ApplicationView, DomainView, Overview, Reloads},
        systemd,
    },
};

/// Between looks for alarms while nobody asks.
pub const ROUND: Duration = Duration::from_secs(5);
/// A wall clock that gains or loses more than this in a round has been set.
const STEP: SignedDuration = SignedDuration::from_secs(30);

pub struct Monitor {
    started: Instant,
    last_round: (Instant, Timestamp),
    alarms: Alarms,
    /// Of the certificates in the configuration.
    lifetimes: Vec<Lifetime>,
    reloads: Reloads,
    reload_refusal: Option<String>,
    line: String,
}

impl Monitor {
    pub fn new(config: &Config) -> Self {
        Self {
            started: Instant::now(),
            last_round: (Instant::now(), alarms::clock()),
            alarms: Alarms::default(),
            lifetimes: lifetimes(config),
            reloads: Reloads::default(),
            reload_refusal: None,
            line: String::new(),
        }
    }

    pub fn note_reload(&mut self, in_force: &Config, refusal: Option<&String>) {
        match refusal {
            Some(_) => self.reloads.refused += 1,
            None => self.reloads.applied += 1,
        }
        self.reload_refusal = refusal.cloned();
        self.lifetimes = lifetimes(in_force);
    }
}

impl Gateway {
    pub(super) fn overview(&mut self) -> Overview {
        self.review_alarms();
        let mut status = self.control.status(self.plane.counters());
        status.location = self.locator.status();
        Overview {
            status,
            version: env!("CARGO_PKG_VERSION").into(),
            time: alarms::clock(),
            uptime_seconds: self.monitor.started.elapsed().as_secs_f64(),
            alarms: self.monitor.alarms.raised(),
            domains: DomainView::all(&self.config),
            applications: ApplicationView::all(&self.config),
            certificates: self.lifetimes(),
            reloads: self.monitor.reloads,
        }
    }

    pub(super) fn make_round(&mut self) {
        let (instant, clock) = (Instant::now(), alarms::clock());
        let (then, clock_then) = mem::replace(&mut self.monitor.last_round, (instant, clock));
        let step = clock.duration_since(clock_then).as_secs_f64() - (instant - then).as_secs_f64();
        if step.abs() > STEP.as_secs_f64() {
            info!(by_seconds = step.round(), "the clock has been set");
            self.feed(Input::ClockSet);
        }
        self.review_alarms();
    }

    fn review_alarms(&mut self) {
        let (radios, clients) = (self.control.radio_views(), self.control.client_views());
        let clock = alarms::clock();
        let own = [
            (
                AlarmKind::StateNotWritable,
                "state-dir",
                self.saver.problem(),
            ),
            (
                AlarmKind::FirewallFailing,
                "nftables",
                self.forwarder.problem(),
            ),
            (AlarmKind::InterfaceFailing, "kernel", self.host.problem()),
            (AlarmKind::OpsNotListening, "ops.listen", self.ops.problem()),
            (
                AlarmKind::ReloadRefused,
                "configuration",
                self.monitor.reload_refusal.clone(),
            ),
        ];
        let own = own
            .into_iter()
            .filter_map(|(kind, subject, detail)| Some(Condition::new(kind, subject, detail?)));
        let conditions = alarms::of_time(&self.lifetimes(), &clients, clock)
            .into_iter()
            .chain(alarms::of_service(&radios, &clients))
            .chain(own);
        (self.monitor.alarms).review(conditions, Instant::now(), clock);

        let line = format!(
            "Radios up: {}/{}. Clients ready: {}/{}. Alarms: {}",
            radios.iter().filter(|radio| radio.up).count(),
            radios.len(),
            clients.iter().filter(|client| client.ready).count(),
            clients.len(),
            self.monitor.alarms.raised().len(),
        );
        if line != self.monitor.line {
            systemd::status(&line);
            self.monitor.line = line;
        }
    }

    fn lifetimes(&self) -> Vec<Lifetime> {
        let presented = self.control.certificates().flat_map(|(_, name, peer)| {
            let setting = format!("applications.{name}");
            let chain = peer.proof().into_iter().flat_map(|proof| &proof.chain);
            chain.filter_map(move |der| Lifetime::of_certificate(&setting, der))
        });
        let mut presented: Vec<_> = presented.collect();
        presented.sort_by(|a, b| a.setting.cmp(&b.setting));
        [self.monitor.lifetimes.clone(), presented].concat()
    }
}

fn lifetimes(config: &Config) -> Vec<Lifetime> {
    let api = &config.api;
    let own = [
        Lifetime::of_each("api.certificate", &api.certificate),
        Lifetime::of_each("api.client-ca", &api.client_ca),
        Lifetime::of_each("api.crl", &api.crl),
    ];
    let domains = (config.domains.iter())
        .map(|(name, domain)| Lifetime::of_each(&format!("domains.{name}.ca"), &domain.ca));
    own.into_iter().chain(domains).flatten().collect()
}
