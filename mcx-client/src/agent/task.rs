//! The bookkeeping of one step towards service: whether to try it, and why it last failed.

use std::time::Duration;

use super::backoff::{Backoff, retry_after};
use super::context::{Context, Timer};
use crate::sip::{Message, NoResponse};
use crate::{Status, Step};

pub struct Task {
    step: Step,
    /// What it achieves holds at present.
    pub done: bool,
    /// It is to be tried, for the first time or to renew.
    pub due: bool,
    pub busy: bool,
    pub backoff: Backoff,
    /// Only a success resets it: a wrong password is no better after a tunnel.
    refusals: Backoff,
    problem: Option<Problem>,
}

#[derive(Clone)]
pub struct Problem {
    pub refused: bool,
    pub why: String,
    pub retry_after: Option<Duration>,
}

impl Task {
    pub fn new(step: Step) -> Self {
        Self {
            step,
            done: false,
            due: true,
            busy: false,
            backoff: Backoff::default(),
            refusals: Backoff::default(),
            problem: None,
        }
    }

    pub fn may_start(&self, cx: &Context) -> bool {
        !self.busy && !cx.is_set(&Timer::Retry(self.step))
    }

    /// Marks it busy if it is due and may start.
    pub fn begin(&mut self, cx: &Context) -> bool {
        let begins = self.due && self.may_start(cx);
        if begins {
            (self.due, self.busy) = (false, true);
        }
        begins
    }

    pub fn succeed(&mut self) {
        (self.done, self.busy, self.problem) = (true, false, None);
        self.backoff.reset();
        self.refusals.reset();
    }

    /// Schedules the next attempt. What an earlier one achieved holds until it lapses.
    pub fn fail(&mut self, cx: &mut Context, problem: Problem) {
        let timers = cx.timers();
        let tries_password = matches!(self.step, Step::Registration | Step::Login);
        let backoff = if problem.refused {
            self.backoff.reset();
            &mut self.refusals
        } else {
            &mut self.backoff
        };
        let (first, last) = match (problem.refused, tries_password) {
            (true, true) => (
                timers.retry_refused,
                timers.retry_refused.saturating_mul(16),
            ),
            (true, false) => (timers.retry_min, timers.retry_refused),
            (false, _) => (timers.retry_min, timers.retry_max),
        };
        let pause = backoff.next(first, last, problem.retry_after);
        tracing::debug!(step = %self.step, why = problem.why, ?pause, "will try again");
        cx.set_timer(Timer::Retry(self.step), pause);
        (self.due, self.busy, self.problem) = (true, false, Some(problem));
    }

    /// The attempt came to nothing through no fault of its own.
    pub fn interrupt(&mut self) {
        self.due |= std::mem::take(&mut self.busy);
    }

    /// What it achieved no longer holds.
    pub fn undo(&mut self) {
        (self.done, self.due) = (false, true);
    }

    /// A new path deserves an attempt at once, unless a server has refused or asked for a pause.
    pub fn hurry(&mut self, cx: &mut Context) {
        if self
            .problem
            .as_ref()
            .is_none_or(|problem| !problem.refused && problem.retry_after.is_none())
        {
            self.problem = None;
            self.backoff.reset();
            cx.schedule.clear(&Timer::Retry(self.step));
        }
    }

    /// `None` once it is done.
    pub fn status(&self) -> Option<Status> {
        let step = self.step;
        (!self.done).then(|| match self.problem.clone() {
            Some(Problem { refused, why, .. }) => Status::Failing { step, refused, why },
            None => Status::Starting(step),
        })
    }
}

impl Problem {
    pub fn unreachable(why: impl ToString) -> Self {
        Self {
            refused: false,
            why: why.to_string(),
            retry_after: None,
        }
    }

    pub fn of(result: &Result<Message, NoResponse>) -> Self {
        let response = match result {
            Ok(response) => response,
            Err(error) => return Self::unreachable(error),
        };
        let why = match response.status() {
            Some(401 | 407) => format!(
                "the SIP user, password or digest algorithm is not accepted: {}",
                response.summary()
            ),
            _ => response.summary(),
        };
        let refused = matches!(response.status(), Some(401 | 403 | 404 | 407 | 603))
            || response.warning_code() == Some(228);
        Self {
            refused,
            why,
            retry_after: retry_after(response),
        }
    }
}
