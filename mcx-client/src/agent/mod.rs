//! The client as a state machine. Inputs and the time go in; actions, messages and events come out.

mod aliases;
mod authorisation;
mod backoff;
mod calls;
mod context;
mod queries;
mod registration;
mod requests;
mod task;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use crate::identity::Grant;
use crate::sip::{Channel, Ending, Flow, Message, NoResponse, Outcome};
use crate::{
    Answer, CallId, ClientConfig, Event, FunctionalAlias, McdataId, Offer, Path, Query, QueryId,
    Rejection, Status, Step,
};
use aliases::Aliases;
use authorisation::Authorisation;
use calls::Calls;
pub use context::Action;
use context::{Context, Doubt, Purpose, Timer};
use queries::{Answered, Asker, Queries};
use registration::{Registration, Verdict};
pub use task::Problem;

/// How long large requests go by UDP after TCP has failed.
const STREAM_PAUSE: Duration = Duration::from_secs(300);

pub struct Agent {
    cx: Context,
    path: Option<Path>,
    /// What was last reported on the present path.
    status: Option<Status>,
    misconfiguration: Option<String>,
    registration: Registration,
    authorisation: Authorisation,
    aliases: Aliases,
    queries: Queries,
    calls: Calls,
    stopping: Option<Stopping>,
}

pub enum Input {
    Command(Command),
    Connected(Flow),
    /// No P-CSCF could be reached. The text is empty if none was left to try.
    Unreachable(String),
    FlowBroken(String),
    /// The TCP connection beside a UDP flow has been made.
    StreamOpened,
    /// It could not be made, or has ended.
    StreamEnded {
        refused: bool,
    },
    Received(Channel, Message),
    /// The head of a message that exceeds the limit.
    TooLarge(Message),
    Login(Result<Grant, Problem>),
    Prepared(Result<(), String>),
    /// Only time has passed.
    Tick,
}

pub enum Command {
    SetPath(Option<Path>),
    Prepare(Path),
    SetAliases(BTreeSet<FunctionalAlias>),
    Activate(FunctionalAlias, bool),
    Deactivate(FunctionalAlias),
    Query(QueryId, Query),
    Call(CallId, Offer),
    Accept(CallId, Answer),
    Reject(CallId, Rejection, String),
    HangUp(CallId, Ending),
    Stop,
}

/// What a stopping client is waiting for. Each stage needs what the next gives up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stopping {
    CallsAndAliases,
    LogOff,
    Unregistration,
    Nothing,
}

impl Agent {
    pub fn new(config: ClientConfig, now: Instant) -> Self {
        let cx = Context::new(config, now);
        Self {
            path: None,
            status: Some(Status::NoPath),
            misconfiguration: cx.misconfiguration(),
            registration: Registration::new(&cx),
            authorisation: Authorisation::new(&cx),
            aliases: Aliases::default(),
            queries: Queries::default(),
            calls: Calls::default(),
            stopping: None,
            cx,
        }
    }

    pub fn handle(&mut self, now: Instant, input: Input) {
        if self.is_stopped() {
            return;
        }
        self.cx.now = now;
        let cx = &mut self.cx;
        match input {
            Input::Command(command) => self.on_command(command),
            Input::Connected(flow) => self.registration.on_connected(cx, flow),
            Input::Unreachable(why) => self.registration.on_unreachable(cx, &why),
            Input::FlowBroken(why) => self.leave_flow(Problem::unreachable(why)),
            Input::StreamOpened => cx.wire.stream_refused = false,
            Input::StreamEnded { refused } => self.on_stream_ended(refused),
            Input::Received(channel, message) => self.on_message(channel, message),
            Input::TooLarge(head) => self.on_too_large(head),
            Input::Login(result) => self.authorisation.on_login(cx, result),
            Input::Prepared(result) => cx.emit(Event::Prepared(result)),
            Input::Tick => self.on_tick(),
        }
        self.advance();
    }

    /// When to give it [`Input::Tick`].
    pub fn next_deadline(&self) -> Option<Instant> {
        let cx = &self.cx;
        [
            cx.schedule.earliest(),
            cx.requests.next_deadline(),
            cx.responses.next_deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// To be emptied before the actions: it is for the flow that was open during the input.
    pub fn poll_transmit(&mut self) -> Option<(Channel, Vec<u8>)> {
        self.cx.wire.outbox.pop_front()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    pub fn waiting_events(&self) -> usize {
        self.cx.events.len()
    }

    pub fn is_stopped(&self) -> bool {
        self.stopping == Some(Stopping::Nothing)
    }

    /// The user's ID while requests can be made in their name.
    fn user(&self) -> Option<McdataId> {
        self.authorisation
            .user()
            .filter(|_| self.registration.task.done)
            .cloned()
    }

    fn on_command(&mut self, command: Command) {
        let in_service = self.user().is_some();
        let cx = &mut self.cx;
        match command {
            _ if self.stopping.is_some() => {}
            Command::SetPath(path) => self.set_path(path),
            Command::Prepare(path) => cx.actions.push_back(Action::Prepare(path)),
            Command::SetAliases(wanted) => self.aliases.set(cx, wanted),
            Command::Activate(alias, take_over) => self.aliases.activate(cx, alias, take_over),
            Command::Deactivate(alias) => self.aliases.deactivate(cx, alias),
            Command::Query(id, query) => self.ask(Asker::User(id), query),
            Command::Call(call, offer) => self.calls.place(cx, call, offer, in_service),
            Command::Accept(call, answer) => self.calls.accept(cx, call, &answer),
            Command::Reject(call, rejection, text) => self.calls.reject(cx, call, rejection, &text),
            Command::HangUp(call, ending) => self.calls.hang_up(cx, call, ending),
            Command::Stop => self.enter(Stopping::CallsAndAliases),
        }
    }

    fn set_path(&mut self, path: Option<Path>) {
        if path != self.path {
            (self.path, self.status) = (path, None);
            self.close_flow();
            self.registration.on_new_path(&mut self.cx);
            self.authorisation.on_new_path(&mut self.cx);
        }
    }

    fn leave_flow(&mut self, problem: Problem) {
        tracing::debug!(why = problem.why, "leaving the flow");
        self.registration.blame(&mut self.cx, problem);
        self.authorisation.distrust();
        self.close_flow();
    }

    fn close_flow(&mut self) {
        self.calls.on_flow_closing(&mut self.cx);
        (self.cx.wire.flow, self.cx.wire.stream_refused) = (None, false);
        self.cx.actions.push_back(Action::Disconnect);
        for outcome in self.cx.requests.fail_all(self.cx.now) {
            self.on_outcome(outcome);
        }
        self.registration.on_flow_closed(&mut self.cx);
        self.aliases.on_flow_closed(&mut self.cx);
    }

    fn on_stream_ended(&mut self, refused: bool) {
        let cx = &mut self.cx;
        cx.wire.stream_refused = true;
        cx.requests.fall_back(&mut cx.wire, cx.now);
        cx.wire.stream_refused = refused;
        cx.set_timer(Timer::RetryStream, STREAM_PAUSE);
    }

    fn on_message(&mut self, channel: Channel, message: Message) {
        let (method, status, call_id) = (message.method(), message.status(), message.call_id());
        tracing::trace!(method, status, call_id, ?channel, "received");
        let cx = &mut self.cx;
        cx.wire.observe(false, channel, &message);
        if status.is_some() {
            if let Some(outcome) = cx.requests.receive(&mut cx.wire, cx.now, message) {
                self.on_outcome(outcome);
            }
        } else if let Some(key) = cx.responses.receive(&mut cx.wire, channel, &message) {
            self.on_request(key, message);
        }
    }

    fn on_outcome(&mut self, outcome: Outcome<Purpose>) {
        let (cx, result) = (&mut self.cx, &outcome.result);
        let is_silence = matches!(result, Err(NoResponse::Timeout));
        match outcome.purpose {
            Purpose::Register => match self.registration.on_outcome(cx, result) {
                Verdict::Carry => {}
                Verdict::Arrived => {
                    self.calls.on_registered(cx);
                    self.authorisation.request_check();
                }
                Verdict::LeaveFlow(problem) => self.leave_flow(problem),
            },
            purpose @ (Purpose::Migrate | Purpose::Authorise | Purpose::Check) => {
                if purpose == Purpose::Migrate {
                    self.authorisation.on_migration(cx, result);
                } else {
                    if self.calls.on_check(cx, result) {
                        self.authorisation.distrust();
                    }
                    self.authorisation.on_publication(
                        cx,
                        purpose == Purpose::Check,
                        result,
                        &mut self.registration,
                    );
                }
                if is_silence {
                    self.leave_flow(Problem::of(result));
                }
            }
            Purpose::Watch => {
                let news = self.aliases.watch.on_outcome(cx, &outcome);
                self.aliases.on_news(cx, news);
            }
            Purpose::Aliases(round) => self.aliases.on_outcome(cx, round, result),
            Purpose::Query => {
                let answered = self.queries.on_outcome(cx, &outcome);
                self.deliver(answered);
            }
            Purpose::Invite(call) => self.calls.on_invite_outcome(cx, call, &outcome),
            Purpose::Refresh(call) => self.calls.on_refresh_outcome(cx, call, &outcome),
            Purpose::Bye => {
                // Thousands of BYEs take their time, and closing the flow would lose the rest.
                if self.stopping == Some(Stopping::CallsAndAliases) && result.is_ok() {
                    cx.set_timer(Timer::Stop, cx.timers().t1 * 2);
                }
                self.calls.on_bye_outcome(cx, outcome);
            }
            Purpose::Courtesy => {}
        }
    }

    fn on_tick(&mut self) {
        let now = self.cx.now;
        self.cx.responses.expire(&mut self.cx.wire, now);
        while let Some(outcome) = self.cx.requests.expire(&mut self.cx.wire, now) {
            self.on_outcome(outcome);
        }
        while let Some(timer) = self.cx.schedule.pop_due(now) {
            self.on_timer(timer);
        }
    }

    fn on_timer(&mut self, timer: Timer) {
        let cx = &mut self.cx;
        match timer {
            // These only hold something back while they are set.
            Timer::Retry(_) | Timer::Watch | Timer::Stop => {}
            Timer::Renew(Step::Registration) => self.registration.task.due = true,
            Timer::Renew(Step::Aliases) => self.aliases.renew(),
            Timer::Renew(_) => self.authorisation.renew_login(),
            Timer::Lapse(Step::Registration) => {
                self.registration.task.undo();
                self.calls.on_unregistered();
                self.authorisation.distrust();
            }
            Timer::Lapse(Step::Login) => self.authorisation.on_token_expired(),
            Timer::Lapse(_) => self.authorisation.on_lapse(cx),
            Timer::Failover => self.leave_flow(Problem::unreachable("no response to REGISTER")),
            Timer::Check => self.authorisation.request_check(),
            Timer::RetryStream => cx.wire.stream_refused = false,
            Timer::AliasNotify => self.aliases.on_silence(cx),
            Timer::AliasesRefused => self.aliases.retry_refused(),
            Timer::AliasAnswer => self.aliases.on_answer_due(cx),
            Timer::Query(tag) => {
                let answered = self.queries.on_timeout(cx, &tag);
                self.deliver(answered);
            }
            Timer::CallSetup(call) => self.calls.on_setup_timeout(cx, call),
            Timer::SessionRefresh(call) => self.calls.on_refresh_due(cx, call),
            Timer::SessionExpiry(call) => self.calls.on_expiry(cx, call),
        }
    }

    fn ask(&mut self, asker: Asker, query: Query) {
        let answered = match self.user() {
            Some(_) => self.queries.start(&mut self.cx, asker, query),
            None => Some((asker, Err("the client is not ready".into()))),
        };
        self.deliver(answered);
    }

    fn deliver(&mut self, answered: Option<Answered>) {
        match answered {
            Some((Asker::User(query), result)) => {
                self.cx.emit(Event::QueryAnswered { query, result })
            }
            Some((Asker::Diagnosis(alias), result)) => {
                self.aliases.on_diagnosis(&mut self.cx, &alias, result)
            }
            None => {}
        }
    }

    /// Starts whatever has become possible.
    fn advance(&mut self) {
        if self.stopping.is_some() {
            return self.advance_stopping();
        }
        match self.cx.doubt.take() {
            Some(Doubt::Suspected) => self.authorisation.request_check(),
            Some(Doubt::Forgotten) => {
                tracing::debug!("the server no longer knows this client");
                self.registration.task.due = true;
                self.authorisation.on_forgotten(&mut self.cx);
                self.aliases.on_forgotten(&mut self.cx);
            }
            None => {}
        }
        if let Some(path) = self
            .path
            .as_ref()
            .filter(|_| self.misconfiguration.is_none())
        {
            if !self.authorisation.is_registering() {
                self.registration.advance(&mut self.cx, path);
            }
            self.authorisation
                .advance(&mut self.cx, path, &self.registration);
        }
        for alias in std::mem::take(&mut self.aliases.to_diagnose) {
            self.ask(Asker::Diagnosis(alias.clone()), Query::UsersOf(alias));
        }
        if let Some(user) = self.user() {
            self.aliases.advance(&mut self.cx, &user);
        }
        let status = self.assess();
        if self.status.as_ref() != Some(&status) {
            self.status = Some(status.clone());
            self.cx.emit(Event::Status(status));
        }
    }

    fn assess(&self) -> Status {
        let Some(path) = &self.path else {
            return Status::NoPath;
        };
        if let Some(why) = self.misconfiguration.clone() {
            return Status::Failing {
                step: Step::Registration,
                refused: true,
                why,
            };
        }
        if let Some(mcdata_id) = self.user().filter(|_| self.aliases.is_settled()) {
            return Status::Ready {
                mcdata_id,
                path: path.clone(),
            };
        }
        let unfinished = self
            .registration
            .task
            .status()
            .into_iter()
            .chain(self.authorisation.unfinished());
        let failing_first =
            unfinished.min_by_key(|status| !matches!(status, Status::Failing { .. }));
        failing_first.unwrap_or(Status::Starting(Step::Aliases))
    }

    fn advance_stopping(&mut self) {
        while self.cx.wire.flow.is_none()
            || !self.cx.is_set(&Timer::Stop)
            || self.cx.requests.is_idle()
        {
            match self.stopping {
                Some(Stopping::CallsAndAliases) => self.enter(Stopping::LogOff),
                Some(Stopping::LogOff) => self.enter(Stopping::Unregistration),
                Some(Stopping::Unregistration) => self.enter(Stopping::Nothing),
                Some(Stopping::Nothing) | None => return,
            }
        }
    }

    fn enter(&mut self, stage: Stopping) {
        self.stopping = Some(stage);
        let user = self.user();
        let cx = &mut self.cx;
        let mut patience = cx.timers().t1;
        match stage {
            Stopping::CallsAndAliases => {
                patience *= 2;
                self.calls.abandon_all(cx);
                if let Some(user) = user {
                    self.aliases.withdraw(cx, &user);
                }
            }
            Stopping::LogOff => self.authorisation.log_off(cx),
            Stopping::Unregistration => self.registration.unregister(cx),
            Stopping::Nothing => {
                cx.actions.push_back(Action::Disconnect);
                cx.emit(Event::Stopped);
            }
        }
        cx.set_timer(Timer::Stop, patience);
    }
}
