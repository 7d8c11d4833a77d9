//! Login, migration and service authorisation (TS 24.282 7.2.2 and clause 7A), and keeping them.

use std::time::Duration;

use tokio::time::Instant;

use super::backoff::Backoff;
use super::context::{Action, Context, Doubt, FOR_EVER, Purpose, Timer};
use super::registration::Registration;
use super::task::{Problem, Task};
use crate::body::info::{self, Info};
use crate::identity::Grant;
use crate::sip::{Message, NoResponse, multipart};
use crate::{McdataId, Path, Status, Step, body};

const EVENT: &str = "poc-settings";

pub struct Authorisation {
    login: Task,
    migration: Task,
    publication: Task,
    grant: Option<Grant>,
    /// A server has refused the token, so the next login starts from the beginning.
    token_refused: bool,
    /// The user and the end of the token in the PUBLISH that is under way, or was accepted.
    offered: Option<(McdataId, Instant)>,
    entity_tag: Option<String>,
    check_due: bool,
    /// The connection broke or the registration lapsed, and no answer has reassured since.
    unverified: bool,
    forgotten: Backoff,
    last_forgotten: Option<Instant>,
}

impl Authorisation {
    pub fn new(cx: &Context) -> Self {
        let mut migration = Task::new(Step::Migration);
        if cx.config.home_idms.is_none() {
            (migration.done, migration.due) = (true, false);
        }
        Self {
            login: Task::new(Step::Login),
            migration,
            publication: Task::new(Step::Authorisation),
            grant: None,
            token_refused: false,
            offered: None,
            entity_tag: None,
            check_due: false,
            unverified: false,
            forgotten: Backoff::default(),
            last_forgotten: None,
        }
    }

    /// The user's ID while the server is taken to know it.
    pub fn user(&self) -> Option<&McdataId> {
        let (user, _) = self.offered.as_ref()?;
        (self.publication.done && !self.unverified).then_some(user)
    }

    /// The status of each step that stands in the way of service.
    pub fn unfinished(&self) -> Vec<Status> {
        if self.user().is_some() {
            return Vec::new();
        }
        let tasks = [&self.login, &self.migration, &self.publication];
        let statuses = tasks.into_iter().filter_map(Task::status);
        statuses
            .chain([Status::Starting(Step::Authorisation)])
            .collect()
    }

    /// A REGISTER must wait for the one before it (RFC 3261 10.2).
    pub fn is_registering(&self) -> bool {
        self.migration.busy
    }

    pub fn advance(&mut self, cx: &mut Context, path: &Path, registration: &Registration) {
        // After a refusal the login waits for the step that needs it.
        let paused = [Step::Migration, Step::Authorisation]
            .map(Timer::Retry)
            .iter()
            .any(|timer| cx.is_set(timer));
        if !(self.token_refused && paused) && self.login.begin(cx) {
            let afresh = self.token_refused;
            cx.actions.push_back(Action::Login {
                path: path.clone(),
                afresh,
            });
        }
        if !registration.task.done || registration.task.busy {
            return;
        }
        let client = cx.config.client_id;
        let grant = self.grant.as_ref().filter(|_| self.login.done);
        if let Some(grant) = grant.filter(|_| self.migration.begin(cx)) {
            let request = registration
                .request(cx)
                .with_body(info::migration(grant, client));
            cx.send(request, Purpose::Migrate);
        } else if let Some(grant) = grant
            .filter(|_| self.migration.done && !self.migration.busy && self.publication.begin(cx))
        {
            let parts = [
                info::authorisation(grant, client),
                body::service_settings(client),
            ];
            let request = cx.publish(EVENT, FOR_EVER, self.entity_tag.as_ref());
            cx.send(
                request.with_body(multipart::join(parts.map(|part| (part, None)))),
                Purpose::Authorise,
            );
            self.offered = Some((grant.mcdata_id.clone(), grant.expires_at));
            self.check_due = false;
        } else if self.check_due && self.publication.done && self.publication.may_start(cx) {
            self.check(cx);
        }
    }

    pub fn on_login(&mut self, cx: &mut Context, result: Result<Grant, Problem>) {
        self.token_refused = false;
        let grant = match result {
            Ok(grant) => grant,
            Err(problem) => return self.login.fail(cx, problem),
        };
        self.login.succeed();
        if let Some(tap) = &mut cx.wire.tap {
            tap.conceal(&grant.access_token);
        }
        let soonest = cx.now + cx.timers().retry_min;
        cx.schedule
            .set(Timer::Renew(Step::Login), grant.refresh_at.max(soonest));
        cx.schedule
            .set(Timer::Lapse(Step::Login), grant.expires_at.max(soonest));
        if self
            .offered
            .as_ref()
            .is_some_and(|(user, _)| *user != grant.mcdata_id)
        {
            cx.doubt = Some(Doubt::Forgotten);
        }
        self.publication.due |= self
            .grant
            .as_ref()
            .is_none_or(|old| old.access_token != grant.access_token);
        self.grant = Some(grant);
    }

    pub fn on_migration(&mut self, cx: &mut Context, result: &Result<Message, NoResponse>) {
        let problem = match result {
            Err(NoResponse::FlowLost) => return self.migration.interrupt(),
            Ok(response) if response.is_success() => match Info::read(response) {
                Ok(Info {
                    migrated: Some(false),
                    ..
                }) => Problem {
                    refused: true,
                    ..Problem::unreachable("the partner refused the migration")
                },
                Ok(_) => return self.migration.succeed(),
                Err(error) => Problem::unreachable(error),
            },
            _ => Problem::of(result),
        };
        if problem.refused {
            self.discard_token();
        }
        self.migration.fail(cx, problem);
    }

    /// The outcome of a PUBLISH: with the token, or without a body if it was a `check`.
    pub fn on_publication(
        &mut self,
        cx: &mut Context,
        check: bool,
        result: &Result<Message, NoResponse>,
        registration: &mut Registration,
    ) {
        let response = match result {
            Ok(response) if response.is_success() => {
                return self.on_authorised(cx, check, response);
            }
            Err(NoResponse::FlowLost) => {
                self.publication.busy = false;
                self.publication.due |= !check;
                return;
            }
            _ => result.as_ref().ok(),
        };
        let (status, warning) = (
            response.and_then(Message::status),
            response.and_then(Message::warning_code),
        );
        if self.entity_tag.is_some() && (status == Some(412) || warning == Some(141)) {
            self.publication.interrupt();
            cx.doubt = Some(Doubt::Forgotten);
            return;
        }
        // Without an MCData warning it may be the SIP core that does not know this client.
        registration.task.due |= warning.is_none() && matches!(status, Some(400..500));
        let problem = Problem::of(result);
        if check && matches!(status, Some(400..500)) && problem.retry_after.is_none() {
            return self.publication.interrupt();
        }
        if problem.refused && !matches!(status, Some(401 | 407)) && warning != Some(228) {
            self.discard_token();
            self.migration.due |= cx.config.home_idms.is_some();
        }
        self.publication.done &= !std::mem::take(&mut self.unverified);
        self.publication.fail(cx, problem);
    }

    /// Starts again from the migration. At once, unless the server keeps forgetting.
    pub fn on_forgotten(&mut self, cx: &mut Context) {
        (self.entity_tag, self.unverified, self.offered) = (None, false, None);
        self.publication.undo();
        if cx.config.home_idms.is_some() {
            self.migration.undo();
        }
        let timers = cx.timers();
        let before = self.last_forgotten.replace(cx.now);
        if before.is_some_and(|before| cx.now - before < timers.retry_max.saturating_mul(2)) {
            let pause = self
                .forgotten
                .next(timers.retry_min, timers.retry_max, None);
            cx.set_timer(Timer::Retry(Step::Authorisation), pause);
        } else {
            self.forgotten.reset();
        }
    }

    /// Something has happened after which the server may well have forgotten this client.
    pub fn distrust(&mut self) {
        self.unverified = self.publication.done;
        // The registration has had its pause, and being forgotten now earns no second one.
        self.last_forgotten = None;
    }

    pub fn on_new_path(&mut self, cx: &mut Context) {
        self.login.interrupt();
        cx.actions.push_back(Action::AbandonLogin);
        for task in [&mut self.login, &mut self.migration, &mut self.publication] {
            task.hurry(cx);
        }
    }

    pub fn request_check(&mut self) {
        self.check_due = true;
    }

    pub fn renew_login(&mut self) {
        self.login.due = true;
    }

    pub fn on_token_expired(&mut self) {
        self.login.undo();
    }

    /// The server has dropped the binding, and with it the aliases.
    pub fn on_lapse(&mut self, cx: &mut Context) {
        self.last_forgotten = None;
        cx.doubt = Some(Doubt::Forgotten);
    }

    // TS 24.282 7.3.5
    pub fn log_off(&self, cx: &mut Context) {
        if self.publication.done {
            cx.send(
                cx.publish(EVENT, 0, self.entity_tag.as_ref()),
                Purpose::Courtesy,
            );
        }
    }

    /// A refresh of the publication (RFC 3903 4.3) is the cheapest question that a server which
    /// has forgotten this client answers differently.
    fn check(&mut self, cx: &mut Context) {
        self.check_due = false;
        if self.entity_tag.is_some() {
            self.publication.busy = true;
            cx.send(
                cx.publish(EVENT, FOR_EVER, self.entity_tag.as_ref()),
                Purpose::Check,
            );
        } else {
            self.publication.due = true;
            cx.set_timer(Timer::Retry(Step::Authorisation), Duration::ZERO);
        }
    }

    fn on_authorised(&mut self, cx: &mut Context, check: bool, response: &Message) {
        // An answer from before the server was found to have forgotten this client proves nothing.
        let Some((_, token_expiry)) = &self.offered else {
            return self.publication.interrupt();
        };
        if !check {
            cx.schedule.set(
                Timer::Lapse(Step::Authorisation),
                (*token_expiry).max(cx.now + cx.timers().retry_min),
            );
        }
        self.publication.succeed();
        self.unverified = false;
        if let Some(entity_tag) = response.headers.get("SIP-ETag") {
            self.entity_tag = Some(entity_tag.into());
        }
        let granted = response
            .headers
            .seconds("Expires")
            .filter(|granted| *granted > 0);
        let between_checks =
            u32::try_from(cx.timers().check.as_secs().saturating_mul(2)).unwrap_or(FOR_EVER);
        cx.set_renewal(
            Timer::Check,
            granted.unwrap_or(FOR_EVER).min(between_checks),
        );
    }

    fn discard_token(&mut self) {
        self.token_refused = true;
        self.login.undo();
    }
}
