//! Keeps the wanted functional aliases active (TS 24.282 22.2.1.2), one round of change at a time.

mod round;
mod watch;

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::backoff::Backoff;
use super::context::{Context, Purpose, Timer};
use super::queries::notify_patience;
use super::task::Problem;
use crate::body::presence::{Presence, Standing};
use crate::{AliasState, Event, FunctionalAlias, McdataId, QueryAnswer, Step};
use round::Round;
use watch::{News, Watch};

const MAX_ALIASES: usize = 256;
const STEP: Step = Step::Aliases;

#[derive(Default)]
pub struct Aliases {
    pub watch: Watch,
    /// Refused without a reason: the agent is to ask who holds them.
    pub to_diagnose: Vec<FunctionalAlias>,
    entries: BTreeMap<FunctionalAlias, Entry>,
    /// What the last NOTIFY showed.
    active: BTreeSet<FunctionalAlias>,
    round: Option<Round>,
    rounds: u64,
    entity_tag: Option<String>,
    /// Every alias has had an outcome since the server last forgot this client.
    settled: bool,
    /// The server's state has been seen once, and what an earlier run left there has been found.
    surveyed: bool,
    failures: Backoff,
    refusals: Backoff,
}

struct Entry {
    phase: Phase,
    reported: Option<AliasState>,
    /// Take it over if the server offers that.
    take_over: bool,
    /// The server may hold it for this client.
    published: bool,
    /// The network gave it, and no command has named it since.
    unclaimed: bool,
    /// When an event is due even if nothing has changed.
    owed: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Leaving,
    Asking,
    TakingOver,
    Diagnosing,
    Decided,
}

impl Aliases {
    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn set(&mut self, cx: &mut Context, wanted: BTreeSet<FunctionalAlias>) {
        for (alias, entry) in &mut self.entries {
            entry.unclaimed &= !wanted.contains(alias);
        }
        // The set may be older than the event that told of an alias from the network.
        let is_gift = |entry: &Entry| entry.unclaimed && entry.reported == Some(AliasState::Active);
        for alias in self.select(|alias, entry| !wanted.contains(alias) && !is_gift(entry)) {
            self.leave(cx, &alias);
        }
        for alias in wanted {
            if self
                .entries
                .get(&alias)
                .is_none_or(|entry| entry.phase == Phase::Leaving)
            {
                self.want(cx, alias);
            }
        }
    }

    pub fn activate(&mut self, cx: &mut Context, alias: FunctionalAlias, take_over: bool) {
        if let Some(entry) = self.entries.get_mut(&alias) {
            entry.unclaimed = false;
        }
        if self.entries.get(&alias).is_some_and(Entry::is_held) && self.watch.is_live() {
            return emit(cx, alias, AliasState::Active, false);
        }
        if let Some(entry) = self.want(cx, alias) {
            entry.take_over = take_over;
            entry.owe(cx);
        }
    }

    pub fn deactivate(&mut self, cx: &mut Context, alias: FunctionalAlias) {
        match self.entries.get_mut(&alias) {
            Some(entry) => entry.owe(cx),
            None => return emit(cx, alias, AliasState::Inactive, false),
        }
        self.leave(cx, &alias);
    }

    pub fn advance(&mut self, cx: &mut Context, user: &McdataId) {
        self.watch.advance(cx, user);
        if !self.watch.is_live() {
            self.round = None;
        } else if self.round.is_none() && !cx.is_set(&Timer::Retry(STEP)) {
            // 22.2.1.2 note 3 forbids one PUBLISH to both activate and deactivate.
            let phases = [Phase::Leaving, Phase::TakingOver, Phase::Asking];
            let is_waiting =
                |phase: &Phase| self.entries.values().any(|entry| entry.phase == *phase);
            if let Some(phase) = phases.into_iter().find(is_waiting) {
                self.publish(cx, user, phase);
            }
        }
        self.settled = self.settled || self.entries.values().all(Entry::has_outcome);
    }

    pub fn on_news(&mut self, cx: &mut Context, news: News) {
        match news {
            News::Nothing => {}
            News::State { presence, first } => self.on_state(cx, &presence, first),
            News::Failed(why) => {
                for alias in self.select(|_, entry| entry.phase != Phase::Decided) {
                    self.report(cx, &alias, AliasState::Failed(why.clone()), false);
                }
            }
        }
    }

    pub fn on_diagnosis(
        &mut self,
        cx: &mut Context,
        alias: &FunctionalAlias,
        result: Result<QueryAnswer, String>,
    ) {
        let state = match result {
            Ok(QueryAnswer::Users(users)) if users.len() == 1 => AliasState::InUse,
            Ok(QueryAnswer::Users(users)) if users.len() > 1 => AliasState::LimitReached,
            Ok(QueryAnswer::Refused(why)) | Err(why) => {
                AliasState::Failed(format!("refused, and its users cannot be listed: {why}"))
            }
            Ok(_) => AliasState::NotAllowed,
        };
        if self
            .entries
            .get(alias)
            .is_some_and(|entry| entry.phase == Phase::Diagnosing)
        {
            self.decide(cx, alias, state, false);
        }
    }

    pub fn on_silence(&mut self, cx: &mut Context) {
        if self.watch.is_live() {
            cx.note_failure(None);
            self.fail_round(cx, Problem::unreachable("the server sent no NOTIFY"));
        } else {
            let news = self.watch.on_silence(cx);
            self.on_news(cx, news);
        }
    }

    pub fn renew(&mut self) {
        self.ask_again(Entry::is_held);
    }

    pub fn retry_refused(&mut self) {
        self.ask_again(|entry| !entry.is_held());
    }

    pub fn on_answer_due(&mut self, cx: &mut Context) {
        for (alias, entry) in &mut self.entries {
            if entry.owed.take_if(|due| *due <= cx.now).is_some() {
                let state = AliasState::Failed("the server has not answered; still trying".into());
                entry.reported = Some(state.clone());
                emit(cx, alias.clone(), state, false);
            }
        }
        if let Some(next) = self.entries.values().filter_map(|entry| entry.owed).min() {
            cx.schedule.set(Timer::AliasAnswer, next);
        }
    }

    /// The NOTIFY that a round waits for may be lost, so the round starts again.
    pub fn on_flow_closed(&mut self, cx: &mut Context) {
        self.watch.on_flow_closed(cx);
        self.round = None;
    }

    pub fn on_forgotten(&mut self, cx: &mut Context) {
        self.watch.reset(cx);
        self.active.clear();
        (self.round, self.entity_tag, self.settled) = (None, None, false);
        self.ask_again(|_| true);
    }

    /// Gives up every alias and the subscription, without waiting for the outcome.
    pub fn withdraw(&mut self, cx: &mut Context, user: &McdataId) {
        self.watch.unsubscribe(cx);
        if self.entries.values().any(|entry| entry.published) {
            self.send(cx, user, &BTreeSet::new(), false, Purpose::Courtesy);
        }
    }

    fn want(&mut self, cx: &mut Context, alias: FunctionalAlias) -> Option<&mut Entry> {
        if self.entries.len() >= MAX_ALIASES && !self.entries.contains_key(&alias) {
            let why = format!("the limit of {MAX_ALIASES} aliases is reached");
            emit(cx, alias, AliasState::Failed(why), false);
            return None;
        }
        let entry = self
            .entries
            .entry(alias)
            .or_insert_with(|| Entry::new(Phase::Asking));
        entry.phase = Phase::Asking;
        Some(entry)
    }

    fn leave(&mut self, cx: &mut Context, alias: &FunctionalAlias) {
        let Some(entry) = self.entries.get_mut(alias) else {
            return;
        };
        (entry.phase, entry.take_over, entry.unclaimed) = (Phase::Leaving, false, false);
        if !entry.published {
            self.decide(cx, alias, AliasState::Inactive, false);
        }
    }

    fn ask_again(&mut self, which: impl Fn(&Entry) -> bool) {
        for entry in self.entries.values_mut() {
            if entry.phase == Phase::Decided
                && entry.reported != Some(AliasState::TakenOver)
                && which(entry)
            {
                entry.phase = Phase::Asking;
            }
        }
    }

    fn on_state(&mut self, cx: &mut Context, presence: &Presence, first: bool) {
        let activated = presence
            .own
            .iter()
            .filter(|(_, standing)| **standing == Standing::Activated);
        let mut active: BTreeSet<_> = activated.map(|(alias, _)| alias.clone()).collect();
        let renewing =
            |alias: &&FunctionalAlias| presence.own.get(alias) == Some(&Standing::Activating);
        active.extend(self.active.iter().filter(renewing).cloned());
        self.active = active;

        for alias in self.select(|alias, entry| entry.is_held() && !self.active.contains(alias)) {
            if first {
                // It went while nobody was watching, perhaps only because the server restarted.
                self.want(cx, alias);
            } else {
                self.decide(cx, &alias, AliasState::TakenOver, true);
            }
        }
        let surveyed = std::mem::replace(&mut self.surveyed, true);
        for alias in self.active.clone() {
            let is_full = self.entries.len() >= MAX_ALIASES;
            match self.entries.get_mut(&alias) {
                Some(entry) if matches!(entry.phase, Phase::Decided | Phase::Diagnosing) => {
                    self.decide(cx, &alias, AliasState::Active, true);
                }
                Some(entry) => entry.published = true,
                None if is_full => {}
                None => {
                    self.entries.insert(
                        alias.clone(),
                        Entry {
                            published: true,
                            unclaimed: surveyed,
                            ..Entry::new(Phase::Leaving)
                        },
                    );
                    if surveyed {
                        self.decide(cx, &alias, AliasState::Active, true);
                    }
                }
            }
        }
        self.judge(cx, presence, true);
    }

    fn decide(
        &mut self,
        cx: &mut Context,
        alias: &FunctionalAlias,
        state: AliasState,
        by_network: bool,
    ) {
        self.report(cx, alias, state.clone(), by_network);
        if state == AliasState::Inactive {
            self.entries.remove(alias);
        } else if let Some(entry) = self.entries.get_mut(alias) {
            (entry.phase, entry.take_over) = (Phase::Decided, false);
            entry.published = state == AliasState::Active;
        }
        let is_refusal = !matches!(
            state,
            AliasState::Active | AliasState::Inactive | AliasState::TakenOver
        );
        if is_refusal && !cx.is_set(&Timer::AliasesRefused) {
            let first = cx.timers().retry_refused;
            let pause = self.refusals.next(first, first.saturating_mul(16), None);
            cx.set_timer(Timer::AliasesRefused, pause);
        } else if self.entries.values().all(Entry::is_held) {
            self.refusals.reset();
        }
    }

    fn report(
        &mut self,
        cx: &mut Context,
        alias: &FunctionalAlias,
        state: AliasState,
        by_network: bool,
    ) {
        let Some(entry) = self.entries.get_mut(alias) else {
            return;
        };
        let before = entry
            .reported
            .replace(state.clone())
            .unwrap_or(AliasState::Inactive);
        if entry.owed.take().is_some() || before != state {
            emit(cx, alias.clone(), state, by_network);
        }
    }

    fn select(
        &self,
        which: impl Fn(&FunctionalAlias, &Entry) -> bool,
    ) -> BTreeSet<FunctionalAlias> {
        let found = self
            .entries
            .iter()
            .filter(|(alias, entry)| which(alias, entry));
        found.map(|(alias, _)| alias.clone()).collect()
    }
}

impl Entry {
    fn new(phase: Phase) -> Self {
        Self {
            phase,
            reported: None,
            take_over: false,
            published: false,
            unclaimed: false,
            owed: None,
        }
    }

    fn is_held(&self) -> bool {
        self.phase == Phase::Decided && self.reported == Some(AliasState::Active)
    }

    fn has_outcome(&self) -> bool {
        matches!(self.phase, Phase::Decided | Phase::Leaving)
            || matches!(self.reported, Some(AliasState::Failed(_)))
    }

    fn owe(&mut self, cx: &mut Context) {
        let due = *self.owed.get_or_insert(cx.now + notify_patience(cx));
        if !cx.is_set(&Timer::AliasAnswer) {
            cx.schedule.set(Timer::AliasAnswer, due);
        }
    }
}

fn emit(cx: &mut Context, alias: FunctionalAlias, state: AliasState, by_network: bool) {
    tracing::debug!(%alias, ?state, by_network, "alias");
    cx.emit(Event::Alias {
        alias,
        state,
        by_network,
    });
}
