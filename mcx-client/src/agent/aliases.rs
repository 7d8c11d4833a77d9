//! Keeps the wanted functional aliases active (TS 24.282 22.2.1.2).
//!
//! Changes go in rounds, one at a time: a PUBLISH of the whole set, then the NOTIFY with the outcome.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::backoff::Backoff;
use super::context::{Context, FOR_EVER, Purpose, Timer};
use super::queries::notify_patience;
use super::task::Problem;
use super::watch::{News, Watch};
use crate::body::info;
use crate::body::presence::{self, Presence, Standing};
use crate::sip::{Message, NoResponse, multipart, random_token};
use crate::{AliasState, Event, FunctionalAlias, McdataId, QueryAnswer, Step};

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

struct Round {
    number: u64,
    id: String,
    /// The phase of the aliases that it is about.
    phase: Phase,
    undecided: BTreeSet<FunctionalAlias>,
    accepted: bool,
    echoed: bool,
}

impl Aliases {
    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn set(&mut self, cx: &mut Context, wanted: BTreeSet<FunctionalAlias>) {
        for alias in self.select(|alias, _| !wanted.contains(alias)) {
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

    pub fn on_outcome(
        &mut self,
        cx: &mut Context,
        number: u64,
        result: &Result<Message, NoResponse>,
    ) {
        let Some(round) = self.round.as_mut().filter(|round| round.number == number) else {
            return;
        };
        match result {
            Ok(response) if response.is_success() => {
                round.accepted = true;
                let granted = response.headers.seconds("Expires").unwrap_or(FOR_EVER);
                self.entity_tag = response
                    .headers
                    .get("SIP-ETag")
                    .filter(|_| granted > 0)
                    .map(String::from);
                cx.set_renewal(
                    Timer::Renew(STEP),
                    if granted > 0 { granted } else { FOR_EVER },
                );
                cx.set_timer(Timer::AliasNotify, notify_patience(cx));
                self.judge(cx, &Presence::default(), false);
            }
            Ok(response) if response.status() == Some(412) && self.entity_tag.is_some() => {
                (self.entity_tag, self.round) = (None, None);
            }
            Err(NoResponse::FlowLost) => self.round = None,
            _ => {
                let response = result.as_ref().ok();
                cx.note_failure(response);
                if response.is_some_and(|response| response.warning_code() == Some(141)) {
                    self.round = None;
                    cx.set_timer(Timer::Retry(STEP), cx.timers().retry_min);
                } else if response.and_then(Message::status) == Some(403)
                    && round.phase != Phase::Leaving
                {
                    self.refuse_round(cx);
                } else {
                    self.fail_round(cx, Problem::of(result));
                }
            }
        }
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
            Ok(_) => AliasState::NotAllowed,
            Err(why) => {
                AliasState::Failed(format!("refused, and its users cannot be listed: {why}"))
            }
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
        (entry.phase, entry.take_over) = (Phase::Leaving, false);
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

    fn publish(&mut self, cx: &mut Context, user: &McdataId, phase: Phase) {
        let undecided = self.select(|_, entry| entry.phase == phase);
        let set = self.select(|alias, entry| {
            entry.phase != Phase::Leaving && (entry.phase == phase || self.active.contains(alias))
        });
        for (_, entry) in self
            .entries
            .iter_mut()
            .filter(|(alias, _)| set.contains(alias))
        {
            entry.published = true;
        }
        self.rounds += 1;
        let id = self.send(
            cx,
            user,
            &set,
            phase == Phase::TakingOver,
            Purpose::Aliases(self.rounds),
        );
        self.round = Some(Round {
            number: self.rounds,
            id,
            phase,
            undecided,
            accepted: false,
            echoed: false,
        });
    }

    /// Returns the `p-id-fa`.
    fn send(
        &self,
        cx: &mut Context,
        user: &McdataId,
        set: &BTreeSet<FunctionalAlias>,
        take_over: bool,
        purpose: Purpose,
    ) -> String {
        let id = random_token();
        let presence = presence::publication(user, cx.config.client_id, set, take_over, &id);
        let body = multipart::join([(info::alias_change(user), None), (presence, None)]);
        let expires = if set.is_empty() { 0 } else { FOR_EVER };
        cx.send(
            cx.publish("presence", expires, self.entity_tag.as_ref())
                .with_body(body),
            purpose,
        );
        id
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
                            ..Entry::new(Phase::Leaving)
                        },
                    );
                    if surveyed {
                        self.decide(cx, &alias, AliasState::Active, true);
                    }
                }
            }
        }
        if let Some(round) = &mut self.round {
            round.echoed |= presence.echo.as_ref() == Some(&round.id);
            self.judge(cx, presence, true);
        }
    }

    /// Decides what can be decided of the round, after its 200 or a NOTIFY.
    fn judge(&mut self, cx: &mut Context, presence: &Presence, notified: bool) {
        let Some(mut round) = self.round.take() else {
            return;
        };
        // Only the server's reply to this round shows what it will not do.
        let is_final = notified && round.echoed;
        round.undecided.retain(|alias| {
            let Some(entry) = self.entries.get_mut(alias) else {
                return false;
            };
            let standing = presence.own.get(alias).copied();
            let is_active = self.active.contains(alias);
            let state = match round.phase {
                // The wish has changed meanwhile; the next round must start from this one's effect.
                _ if entry.phase != round.phase => {
                    return !is_final && is_active == (round.phase == Phase::Leaving);
                }
                _ if !round.accepted && !round.echoed => return true,
                Phase::Leaving if !is_active => AliasState::Inactive,
                Phase::Leaving if is_final => {
                    self.decide(cx, alias, AliasState::Active, true);
                    return false;
                }
                Phase::Leaving => return true,
                _ if is_active => AliasState::Active,
                _ if !is_final || standing == Some(Standing::Activating) => return true,
                Phase::Asking if standing.is_some() && entry.take_over => {
                    entry.phase = Phase::TakingOver;
                    return false;
                }
                _ if standing.is_some() => AliasState::TakeOverPossible,
                _ => match presence.refusals.get(alias) {
                    Some(reason) => reason.clone(),
                    None => {
                        entry.phase = Phase::Diagnosing;
                        self.to_diagnose.push(alias.clone());
                        return false;
                    }
                },
            };
            self.decide(cx, alias, state, false);
            false
        });
        if round.accepted && round.undecided.is_empty() {
            self.failures.reset();
            cx.schedule.clear(&Timer::AliasNotify);
        } else {
            self.round = Some(round);
        }
    }

    fn refuse_round(&mut self, cx: &mut Context) {
        for alias in self.abandon_round() {
            let state = if self.active.contains(&alias) {
                AliasState::Active
            } else {
                AliasState::NotAllowed
            };
            self.decide(cx, &alias, state, false);
        }
    }

    fn fail_round(&mut self, cx: &mut Context, problem: Problem) {
        for alias in self.abandon_round() {
            // One whose renewal failed is active until the server says otherwise.
            let is_asked = self
                .entries
                .get(&alias)
                .is_some_and(|entry| entry.phase != Phase::Leaving);
            let holds = is_asked && self.active.contains(&alias);
            let state = if holds {
                AliasState::Active
            } else {
                AliasState::Failed(problem.why.clone())
            };
            self.report(cx, &alias, state, false);
        }
        let timers = cx.timers();
        let pause = self
            .failures
            .next(timers.retry_min, timers.retry_max, problem.retry_after);
        cx.set_timer(Timer::Retry(STEP), pause);
    }

    /// Ends the round, and returns the aliases that still wait for it.
    fn abandon_round(&mut self) -> BTreeSet<FunctionalAlias> {
        let Some(round) = self.round.take() else {
            return BTreeSet::new();
        };
        self.select(|alias, entry| entry.phase == round.phase && round.undecided.contains(alias))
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
