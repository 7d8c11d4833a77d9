//! Decides what to do next with a module. Pure: its condition and the time come in, an action
//! goes out.

use std::time::{Duration, Instant};

use super::modem::Search;
use super::selection::Selection;
use super::shared::Timing;
use crate::config::{Plmn, PlmnChoice};

pub struct Supervisor {
    pub selection: Selection,
    timing: Timing,
    can_power_cycle: bool,
    next_step: Step,
    /// How often all steps have been taken since the link last worked for long.
    rounds: u32,
    trouble: Option<(Trouble, Instant)>,
    healthy_since: Option<Instant>,
    attempt: Option<Attempt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The module does not answer. `link`: its bearer is still in use.
    Unreachable {
        link: bool,
    },
    NotReady,
    /// Only somebody else can help: a refused PIN, or no ModemManager.
    Blocked,
    /// The SIM wants its PIN, and it may be tried.
    Locked,
    RadioOff,
    Unregistered {
        search: Search,
        manual: bool,
    },
    Registered {
        plmn: Plmn,
        session: Session,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Session {
    Down,
    Unusable,
    Up,
}

/// What the rest of the gateway knows of the link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub silent: bool,
    pub urgent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Look again after this long, or when something happens.
    Wait(Duration),
    Unlock,
    RadioOn,
    Select(Option<Plmn>),
    Scan,
    Connect,
    Recover(Step),
}

/// Each step only takes down; the ordinary way up follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Reconnect,
    RadioOff,
    Reset,
    PowerCycle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    Unreachable,
    NotReady,
    Denied,
    NoSession,
    NoTraffic,
}

/// The last action on the way up, so that repeating it backs off.
#[derive(Clone, Copy, Debug)]
struct Attempt {
    action: Action,
    times: u32,
    again_at: Instant,
}

impl Supervisor {
    pub fn new(choice: PlmnChoice, can_power_cycle: bool, timing: Timing) -> Self {
        Self {
            selection: Selection::new(choice, timing),
            timing,
            can_power_cycle,
            next_step: Step::Reconnect,
            rounds: 0,
            trouble: None,
            healthy_since: None,
            attempt: None,
        }
    }

    pub fn decide(&mut self, now: Instant, condition: Condition, traffic: Traffic) -> Action {
        let up = matches!(
            condition,
            Condition::Registered {
                session: Session::Up,
                ..
            }
        );
        self.note_health(now, up && !traffic.silent);
        if let Some(step) = self.recovery(now, self.trouble_in(condition, traffic)) {
            self.attempt = None;
            return Action::Recover(step);
        }
        if matches!(
            condition,
            Condition::Unreachable { link: false } | Condition::Locked | Condition::RadioOff
        ) {
            self.selection.restart();
        }
        let action = match condition {
            Condition::Locked => Some(self.paced(now, Action::Unlock)),
            Condition::RadioOff => Some(self.paced(now, Action::RadioOn)),
            Condition::Unregistered { search, manual } => {
                // What failed before the coverage went deserves a try as soon as it is back.
                self.attempt = None;
                self.selection.unregistered(now, search, manual)
            }
            Condition::Registered { plmn, session } => {
                let selection = self.selection.registered(now, plmn, up, traffic.urgent);
                let connect = session == Session::Down && self.selection.accepts(plmn);
                selection.or_else(|| connect.then(|| self.paced(now, Action::Connect)))
            }
            Condition::Unreachable { .. } | Condition::NotReady | Condition::Blocked => None,
        };
        if matches!(action, Some(Action::Select(_))) {
            self.attempt = None;
        }
        let settled = self.healthy_since.is_some() && !self.selection.is_selecting();
        action.unwrap_or(Action::Wait(if settled {
            self.timing.poll
        } else {
            self.timing.retry
        }))
    }

    fn note_health(&mut self, now: Instant, healthy: bool) {
        if let Some(since) = self.healthy_since {
            if now - since >= self.timing.poll {
                self.attempt = None;
            }
            if now - since >= self.timing.stable {
                self.next_step = Step::Reconnect;
                self.rounds = 0;
            }
        }
        self.healthy_since = healthy.then(|| self.healthy_since.unwrap_or(now));
    }

    fn trouble_in(&self, condition: Condition, traffic: Traffic) -> Option<Trouble> {
        match condition {
            // A hung control port is no reason to cut traffic that flows.
            Condition::Unreachable { link } => {
                let needed = !link || traffic.silent || self.selection.is_selecting();
                needed.then_some(Trouble::Unreachable)
            }
            Condition::NotReady | Condition::Locked | Condition::RadioOff => {
                Some(Trouble::NotReady)
            }
            Condition::Unregistered {
                search: Search::Denied,
                ..
            } => Some(Trouble::Denied),
            Condition::Unregistered { .. } | Condition::Blocked => None,
            Condition::Registered { plmn, session } => match session {
                Session::Down => self.selection.accepts(plmn).then_some(Trouble::NoSession),
                Session::Unusable => Some(Trouble::NoTraffic),
                Session::Up => traffic.silent.then_some(Trouble::NoTraffic),
            },
        }
    }

    fn recovery(&mut self, now: Instant, trouble: Option<Trouble>) -> Option<Step> {
        if self.trouble.map(|(known, _)| known) != trouble {
            self.trouble = trouble.map(|trouble| (trouble, now));
        }
        let (trouble, since) = self.trouble?;
        // A module takes up to a minute to boot, and must not be reset in the middle of that.
        let (first_useful, patience) = match trouble {
            Trouble::NoTraffic => (Step::Reconnect, self.timing.patience),
            Trouble::NoSession => (Step::RadioOff, self.timing.patience),
            Trouble::Denied => (Step::RadioOff, self.timing.patience * 3),
            Trouble::NotReady | Trouble::Unreachable => (Step::Reset, self.timing.patience * 3),
        };
        if now - since < self.timing.backed_off(patience, self.rounds) {
            return None;
        }
        self.trouble = None;
        let step = self.next_step.max(first_useful);
        self.next_step = match step {
            Step::Reconnect => Step::RadioOff,
            Step::RadioOff => Step::Reset,
            Step::Reset if self.can_power_cycle => Step::PowerCycle,
            Step::Reset | Step::PowerCycle => {
                self.rounds = self.rounds.saturating_add(1);
                Step::Reconnect
            }
        };
        Some(step)
    }

    fn paced(&mut self, now: Instant, action: Action) -> Action {
        let times = match self.attempt.filter(|attempt| attempt.action == action) {
            Some(attempt) if now < attempt.again_at => return Action::Wait(attempt.again_at - now),
            Some(attempt) => attempt.times.saturating_add(1),
            None => 0,
        };
        let pause = self
            .timing
            .backed_off(self.timing.retry, times)
            .min(self.timing.poll);
        self.attempt = Some(Attempt {
            action,
            times,
            again_at: now + pause,
        });
        action
    }
}
