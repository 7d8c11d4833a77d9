//! One change of aliases: a PUBLISH of the whole set, then the NOTIFY with the outcome.

use std::collections::BTreeSet;

use super::{Aliases, Phase, STEP};
use crate::agent::context::{Context, FOR_EVER, Purpose, Timer};
use crate::agent::queries::notify_patience;
use crate::agent::task::Problem;
use crate::body::info;
use crate::body::presence::{self, Presence, Standing};
use crate::sip::{Message, NoResponse, multipart, random_token};
use crate::{AliasState, FunctionalAlias, McdataId};

pub struct Round {
    number: u64,
    id: String,
    /// The phase of the aliases that it is about.
    phase: Phase,
    undecided: BTreeSet<FunctionalAlias>,
    accepted: bool,
    echoed: bool,
}

impl Aliases {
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

    pub(super) fn publish(&mut self, cx: &mut Context, user: &McdataId, phase: Phase) {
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
    pub(super) fn send(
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

    /// Decides what can be decided of the round, after its 200 or a NOTIFY.
    pub(super) fn judge(&mut self, cx: &mut Context, presence: &Presence, notified: bool) {
        let Some(mut round) = self.round.take() else {
            return;
        };
        round.echoed |= presence.echo.as_ref() == Some(&round.id);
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

    pub(super) fn fail_round(&mut self, cx: &mut Context, problem: Problem) {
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
}
