//! Inter-FRMCS-service-domain transition (FIS 3.4, 4.1.6.3).
//!
//! A trigger only names the goal. The pool starts clients there, steering sends a radio, and each
//! application changes over when its own client is ready. The first to do so makes the goal the
//! serving domain.

use std::time::Duration;

use obapp_api::{ApiError, ErrorCause};
use tracing::{info, warn};

use super::{
    Control, Review, Saved,
    api::{Answer, Reply},
    bindings::unknown,
    radios::Radio,
    seats::SeatKey,
    timer::Timer,
};
use crate::config::{Config, DomainName, RadioName, Role};

/// How long the only radio stays with a target that does not serve. ETCS bears 20 s of silence.
const ATTEMPT: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub(super) struct Transition {
    pub serving: DomainName,
    /// The domain that served before.
    pub previous: Option<DomainName>,
    crossing: Option<Crossing>,
}

#[derive(Debug)]
struct Crossing {
    target: DomainName,
    phase: Phase,
    retries: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The serving domain still works.
    Trying,
    /// The last radio has left the serving domain.
    Committed,
    /// That came to nothing, and the radio is back until the next try.
    Resting,
    /// The same, since no radio found the target. One that comes upon it ends the wait.
    Looking,
}

impl Phase {
    fn is_pause(self) -> bool {
        matches!(self, Self::Resting | Self::Looking)
    }
}

impl Transition {
    pub fn restore(config: &Config, saved: &Saved) -> Self {
        let serving = (saved.serving.as_ref()).filter(|name| config.domains.contains_key(*name));
        Self {
            serving: serving.unwrap_or(&config.home_domain).clone(),
            previous: None,
            crossing: None,
        }
    }

    pub fn target(&self) -> Option<&DomainName> {
        self.crossing.as_ref().map(|crossing| &crossing.target)
    }

    /// Where clients and radios should be heading now.
    pub fn goal(&self) -> &DomainName {
        match &self.crossing {
            Some(crossing) if !crossing.phase.is_pause() => &crossing.target,
            _ => &self.serving,
        }
    }

    pub fn is_overdue(&self) -> bool {
        (self.crossing.as_ref()).is_none_or(|crossing| crossing.retries > 0)
    }

    pub fn break_with_serving_domain(&mut self) {
        if let Some(crossing) = &mut self.crossing {
            crossing.phase = Phase::Committed;
        }
    }
}

impl Control {
    /// The network transition trigger. A repeat changes nothing; the serving domain calls it off.
    pub(super) fn trigger(&mut self, domain: &str, by: &str) -> Answer {
        if self.config.role == Role::Trackside {
            let detail = "a trackside gateway stays in its configured domains";
            return Err(ApiError::new(ErrorCause::Conflict, detail));
        }
        let Some((target, _)) = self.config.domains.get_key_value(domain) else {
            return Err(unknown("domain", domain, self.config.domains.keys()));
        };
        if self.transition.target().unwrap_or(&self.transition.serving) == target {
            return Ok(Reply::Done);
        }
        let target = target.clone();
        info!(%target, by, "transition triggered");
        self.end_crossing();
        if target != self.transition.serving {
            self.transition.crossing = Some(Crossing {
                target,
                phase: Phase::Trying,
                retries: 0,
            });
            self.start_timer(Timer::TransitionRetry, self.config.timers.transition_retry);
        }
        Ok(Reply::Done)
    }

    pub(super) fn trigger_unasked(&mut self, domain: &DomainName, by: &str) {
        if let Err(refusal) = self.trigger(domain.as_str(), by) {
            warn!(%domain, by, why = refusal.detail, "transition not triggered");
        }
    }

    /// A radio that had come to rest where it should be, and is now in another domain, is a trigger.
    pub(super) fn notice_drift(&mut self, name: &RadioName) {
        let Some(radio) = self
            .radios
            .get_mut(name)
            .filter(|radio| !radio.is_selecting())
        else {
            return;
        };
        let Some(now_on) = radio.network_in_use() else {
            return;
        };
        let from = radio
            .rested_on
            .replace(now_on)
            .and_then(|plmn| self.domain_with(plmn));
        if let (Some(from), Some(found)) = (from, self.domain_with(now_on))
            && self.is_expected(from)
            && !self.is_expected(found)
        {
            self.trigger_unasked(&found.clone(), "a radio has changed network");
        }
    }

    pub(super) fn advance_transition(&mut self) {
        if self.config.role == Role::Trackside || self.stopping {
            return;
        }
        if let Some(found) = self.stranded_in().cloned() {
            self.trigger_unasked(&found, "no radio finds any other domain");
        }
        self.resume_when_found();
        let goal = self.transition.goal().clone();
        if goal != self.transition.serving && self.has_reached(&goal) {
            info!(domain = %goal, "transition complete");
            self.transition.previous = Some(std::mem::replace(
                &mut self.transition.serving,
                goal.clone(),
            ));
            self.end_crossing();
            self.start_timer(Timer::Overlap, self.config.timers.session_hold);
            self.update_serving_cell();
        }
        if goal == self.transition.serving {
            self.change_seats_over(&goal);
        }
        self.judge_attempt(&goal);
    }

    /// The seats that need a client in `domain` to follow the train there.
    pub(super) fn migrating_seats(&self, domain: &DomainName) -> impl Iterator<Item = SeatKey> {
        let migrating = self.apps.values().filter(move |app| {
            self.travels(&app.profile) && app.profile.app.domains.contains(domain)
        });
        migrating.filter_map(|app| app.equipment)
    }

    pub(super) fn anyone_migrates_to(&self, domain: &DomainName) -> bool {
        self.migrating_seats(domain).next().is_some()
    }

    pub(super) fn retry_transition(&mut self) {
        let Some(crossing) = &mut self.transition.crossing else {
            return;
        };
        crossing.retries = crossing.retries.saturating_add(1);
        let (target, phase) = (crossing.target.clone(), crossing.phase);
        if phase.is_pause() {
            crossing.phase = Phase::Trying;
        }
        self.schedule_retry();
        self.doubt(Review::Sessions);
        if phase != Phase::Trying {
            return;
        }
        // A fresh client tries at once, where a refused one would wait for minutes.
        let stuck = (self
            .migrating_seats(&target)
            .filter_map(|seat| self.client_in(seat, &target)))
        .filter(|(_, client)| client.is_stuck() && client.legs == 0);
        for client in stuck.map(|(key, _)| key).collect::<Vec<_>>() {
            self.retire(client);
        }
        let Some(plmn) = self.plmn_of(&target) else {
            return;
        };
        let astray = self.radios.iter().filter(|(_, radio)| {
            radio.asked == Some(plmn) && radio.status.plmn != Some(plmn) && !radio.is_selecting()
        });
        for name in astray.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.select(&name, plmn);
        }
    }

    /// Brings the only radio back from a target that does not serve.
    pub(super) fn give_way_to_serving_domain(&mut self) {
        self.timers.stop(Timer::TransitionAttempt);
        let found = self.has_found_target();
        if let Some(crossing) = &mut self.transition.crossing {
            warn!(target = %crossing.target, "the target does not serve; back to the serving domain for now");
            crossing.phase = if found {
                Phase::Resting
            } else {
                Phase::Looking
            };
            self.schedule_retry();
            self.doubt(Review::Sessions);
        }
    }

    fn resume_when_found(&mut self) {
        if self.has_found_target()
            && let Some(crossing) = &mut self.transition.crossing
            && crossing.phase == Phase::Looking
        {
            crossing.phase = Phase::Trying;
            self.doubt(Review::Sessions);
        }
    }

    fn has_found_target(&self) -> bool {
        let target = self.transition.target();
        let is_there = |radio: &Radio| radio.works() && self.domain_of(radio) == target;
        target.is_some() && self.radios.values().any(is_there)
    }

    fn schedule_retry(&mut self) {
        let retries = (self.transition.crossing.as_ref()).map_or(0, |crossing| crossing.retries);
        let pause = self.config.timers.transition_retry * (1 << retries.min(3));
        self.start_timer(Timer::TransitionRetry, pause);
    }

    fn end_crossing(&mut self) {
        self.transition.crossing = None;
        self.timers.stop(Timer::TransitionRetry);
        self.timers.stop(Timer::TransitionAttempt);
        self.doubt(Review::Sessions);
    }

    fn is_expected(&self, domain: &DomainName) -> bool {
        *domain == self.transition.serving || Some(domain) == self.transition.target()
    }

    /// The domain that the radios have found, when none finds or still seeks an expected one.
    fn stranded_in(&self) -> Option<&DomainName> {
        let hopeful = |radio: &Radio| {
            radio.is_selecting()
                || radio.leaving_for.is_some()
                || self
                    .domain_of(radio)
                    .is_some_and(|domain| self.is_expected(domain))
        };
        if self.radios.values().any(hopeful) {
            return None;
        }
        // A radio that is pinned to a network says nothing about where the train should be.
        let free = self.config.radios_in_order().into_iter().filter(|radio| {
            (radio.modem())
                .is_some_and(|modem| !matches!(modem.plmn, crate::config::PlmnChoice::Stay(_)))
        });
        let mut free = free.filter_map(|radio| self.radios.get(&radio.name));
        // Nor does one that is where it was sent.
        free.find_map(|radio| {
            let plmn = radio.network_in_use()?;
            self.domain_with(plmn).filter(|_| Some(plmn) != radio.asked)
        })
    }

    fn has_reached(&self, goal: &DomainName) -> bool {
        if self.anyone_migrates_to(goal) {
            return self
                .migrating_seats(goal)
                .any(|seat| self.is_ready_in(seat, goal));
        }
        (self.radios.values()).any(|radio| radio.works() && self.reaches(radio, goal))
    }

    fn is_ready_in(&self, seat: SeatKey, domain: &DomainName) -> bool {
        self.client_in(seat, domain)
            .is_some_and(|(key, client)| client.is_ready() && self.is_available(key))
    }

    /// A seat keeps its old domain for as long as that works and the new one does not.
    fn change_seats_over(&mut self, serving: &DomainName) {
        let due = self.seats.iter().filter(|&(&key, seat)| {
            self.travels(&seat.profile)
                && seat.domain != *serving
                && (self.is_ready_in(key, serving)
                    || self.serving_client(key).is_none()
                    || !seat.profile.app.domains.contains(serving))
        });
        for key in due.map(|(key, _)| *key).collect::<Vec<_>>() {
            if let Some(seat) = self.seats.get_mut(&key) {
                seat.domain = serving.clone();
            }
            self.doubt(Review::Sessions);
        }
    }

    /// Gives up on the target for now, if that has the last radio and does not serve.
    fn judge_attempt(&mut self, goal: &DomainName) {
        let Some(crossing) = self.transition.crossing.as_ref() else {
            return;
        };
        let plmn = self.plmn_of(goal);
        let mut scouts = (self.radios.values()).filter(|radio| radio.destination() == plmn);
        let on_its_way = |radio: &Radio| radio.leaving_for.is_some() || radio.is_selecting();
        if crossing.phase.is_pause() || scouts.clone().any(on_its_way) {
            return;
        }
        let refused = self.anyone_migrates_to(goal)
            && (self.migrating_seats(goal)).all(|seat| {
                self.client_in(seat, goal)
                    .is_some_and(|(_, client)| client.is_stuck())
            });
        if crossing.phase == Phase::Trying {
            // The radio that stayed behind may have failed since.
            let held = (self.radios.values()).any(|radio| self.holds_serving_domain(radio));
            if refused && !held && self.has_found_target() {
                self.give_way_to_serving_domain();
            }
        } else if refused || !scouts.any(|radio| radio.status.plmn == plmn) {
            self.give_way_to_serving_domain();
        } else if !self.timers.runs(Timer::TransitionAttempt) {
            self.start_timer(Timer::TransitionAttempt, ATTEMPT);
        }
    }
}
