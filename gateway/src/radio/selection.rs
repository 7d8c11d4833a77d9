//! Which network a module should be on, and when to try for it. Pure: the time comes in.

use std::time::Instant;

use super::modem::Search;
use super::shared::Timing;
use super::supervisor::Action;
use crate::config::{Plmn, PlmnChoice};

pub struct Selection {
    timing: Timing,
    choice: PlmnChoice,
    wanted: Option<Plmn>,
    phase: Phase,
    /// The attempt under way answers a request, and is not a retry of our own.
    requested: bool,
    /// The network that was last sought in vain.
    missed: Option<Missed>,
    /// When a module without a network is next told to search.
    search_at: Option<Instant>,
    /// Since when the module has been on a network, counted from the last miss at most.
    registered_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Idle,
    /// To be selected; after a scan, if it was missed before and there is a link to lose.
    Due,
    /// To be selected with no scan.
    Cleared,
    /// The module took the command, and has until then to register.
    Settling(Instant),
}

#[derive(Clone, Copy, Debug)]
struct Missed {
    plmn: Plmn,
    times: u32,
    retry_at: Instant,
}

impl Selection {
    pub fn new(choice: PlmnChoice, timing: Timing) -> Self {
        let (wanted, phase) = match choice {
            PlmnChoice::Stay(plmn) => (Some(plmn), Phase::Due),
            _ => (None, Phase::Idle),
        };
        Self {
            timing,
            choice,
            wanted,
            phase,
            requested: false,
            missed: None,
            search_at: None,
            registered_at: None,
        }
    }

    pub fn request(&mut self, plmn: Plmn) {
        let under_way = self.wanted == Some(plmn) && self.phase != Phase::Idle;
        if self.choice == PlmnChoice::FollowDomain {
            self.requested = true;
            self.wanted = Some(plmn);
            if !under_way {
                self.phase = Phase::Due;
            }
        }
    }

    /// Whether a request for `plmn` makes what is being done for the wanted network pointless.
    pub fn is_overtaken_by(&self, plmn: Plmn) -> bool {
        self.choice == PlmnChoice::FollowDomain && self.wanted != Some(plmn)
    }

    /// The module has started afresh, and may have forgotten its network.
    pub fn restart(&mut self) {
        if self.wanted.is_some() {
            self.phase = Phase::Due;
        }
    }

    pub fn is_selecting(&self) -> bool {
        self.requested && self.phase != Phase::Idle
    }

    /// Whether to start using a bearer on this network.
    pub fn accepts(&self, plmn: Plmn) -> bool {
        self.wanted == Some(plmn) || (self.phase == Phase::Idle && !self.must_stay())
    }

    pub fn registered(
        &mut self,
        now: Instant,
        plmn: Plmn,
        link: bool,
        urgent: bool,
    ) -> Option<Action> {
        self.search_at = None;
        let wanted = self.wanted?;
        if plmn == wanted {
            self.missed = self.missed.filter(|missed| missed.plmn != plmn);
            self.finish();
            return None;
        }
        self.expire(now);
        if !link {
            self.put_service_first(now);
        }
        let registered_at = *self.registered_at.get_or_insert(now);
        // Even a scan interrupts a real module's traffic, and a network just found deserves a try.
        let free = if link {
            !urgent
        } else {
            now >= registered_at + self.timing.grace
        };
        match (self.phase, self.missed()) {
            (Phase::Idle, None) if self.must_stay() => self.phase = Phase::Due,
            (Phase::Idle, None) => self.fail(now),
            (Phase::Idle, Some(missed)) if now >= missed.retry_at && free => {
                self.phase = Phase::Due;
            }
            _ => {}
        }
        match self.phase {
            Phase::Due if link && self.missed().is_some() => Some(Action::Scan),
            Phase::Due | Phase::Cleared => Some(Action::Select(Some(wanted))),
            Phase::Idle | Phase::Settling(_) => None,
        }
    }

    pub fn unregistered(&mut self, now: Instant, search: Search, manual: bool) -> Option<Action> {
        self.registered_at = None;
        self.expire(now);
        self.put_service_first(now);
        match self.phase {
            Phase::Due | Phase::Cleared => return Some(Action::Select(self.wanted)),
            Phase::Settling(_) => return None,
            Phase::Idle => {}
        }
        let search_at = *self.search_at.get_or_insert(now + self.timing.grace);
        let takes_any = search == Search::Searching && !manual;
        if now < search_at || (takes_any && !self.must_stay()) {
            return None;
        }
        self.search_at = Some(now + self.timing.grace);
        Some(Action::Select(self.wanted.filter(|_| self.must_stay())))
    }

    /// The module has answered the selection of a particular network.
    pub fn selected(&mut self, now: Instant, accepted: bool) {
        if accepted {
            self.phase = Phase::Settling(now + self.timing.grace);
        } else {
            self.fail(now);
        }
    }

    /// `found` is `None` if the module cannot scan: then only trying tells, which costs the link.
    pub fn scanned(&mut self, now: Instant, found: Option<&[Plmn]>) {
        match found {
            Some(found) if self.wanted.is_some_and(|wanted| found.contains(&wanted)) => {
                self.phase = Phase::Cleared;
            }
            Some(_) => self.fail(now),
            None if self.was_just_missed(now) => self.finish(),
            None => self.phase = Phase::Cleared,
        }
    }

    fn must_stay(&self) -> bool {
        matches!(self.choice, PlmnChoice::Stay(_))
    }

    fn missed(&self) -> Option<Missed> {
        self.missed
            .filter(|missed| Some(missed.plmn) == self.wanted)
    }

    fn was_just_missed(&self, now: Instant) -> bool {
        self.missed().is_some_and(|missed| now < missed.retry_at)
    }

    /// Requests that come faster than they fail must not keep the radio off every other network.
    fn put_service_first(&mut self, now: Instant) {
        if self.phase == Phase::Due && self.was_just_missed(now) {
            self.finish();
        }
    }

    fn expire(&mut self, now: Instant) {
        if matches!(self.phase, Phase::Settling(until) if now >= until) {
            self.fail(now);
        }
    }

    fn fail(&mut self, now: Instant) {
        let times = self.missed().map_or(0, |missed| missed.times);
        let (retry_at, search_at) = if self.must_stay() {
            (now + self.timing.grace, now + self.timing.grace)
        } else {
            (now + self.timing.backed_off(self.timing.rescan, times), now)
        };
        self.missed = self.wanted.map(|plmn| Missed {
            plmn,
            times: times.saturating_add(1),
            retry_at,
        });
        self.search_at = Some(search_at);
        self.registered_at = None;
        self.finish();
    }

    fn finish(&mut self) {
        self.phase = Phase::Idle;
        self.requested = false;
    }
}
