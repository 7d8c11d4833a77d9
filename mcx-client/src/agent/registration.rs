//! Finding a P-CSCF and staying registered through it (RFC 3261 clause 10, TS 24.282 7.2.1AA).

use std::net::SocketAddr;
use std::time::Duration;

use super::backoff::scattered_after;
use super::context::{
    Action, Context, IPCON_SERVICE, IPCON_TAG, MCDATA_SERVICE, Purpose, Timer, service_tag,
};
use super::task::{Problem, Task};
use crate::sip::{Dialog, Flow, Message, NoResponse, Request, header};
use crate::{Path, Step};

const STEP: Step = Step::Registration;
/// A flow that breaks sooner than this after its registration counts as a failed attempt.
const STEADY: Duration = Duration::from_secs(10);

pub struct Registration {
    pub task: Task,
    /// One Call-ID for the life of the client (10.2).
    dialog: Dialog,
    expires: u32,
    connecting: bool,
    /// The P-CSCFs that have failed since the last pause, and how the last one did.
    tried: Vec<SocketAddr>,
    last_problem: Option<Problem>,
    /// The Contact URI that the registrar last accepted, and since when.
    bound: Option<(String, tokio::time::Instant)>,
    /// The binding of an earlier flow, which the registrar has kept beside the present one.
    leftover: Option<String>,
    /// How many flows in a row broke before they were steady.
    short_flows: u32,
}

/// What the agent must do after a REGISTER.
pub enum Verdict {
    Carry,
    /// The client has become reachable on a new flow.
    Arrived,
    LeaveFlow(Problem),
}

impl Registration {
    pub fn new(cx: &Context) -> Self {
        Self {
            task: Task::new(STEP),
            dialog: cx.registration_dialog(),
            expires: cx
                .timers()
                .registration
                .as_secs()
                .try_into()
                .unwrap_or(u32::MAX)
                .max(1),
            connecting: false,
            tried: Vec::new(),
            last_problem: None,
            bound: None,
            leftover: None,
            short_flows: 0,
        }
    }

    pub fn advance(&mut self, cx: &mut Context, path: &Path) {
        // A slow link must get through in the end, so each round waits longer.
        let timers = cx.timers();
        let patience = self
            .task
            .backoff
            .scale(timers.failover, timers.failover.saturating_mul(4));
        if cx.wire.flow.is_none() {
            if !self.connecting && self.task.may_start(cx) {
                self.connecting = true;
                let (path, tried) = (path.clone(), self.tried.clone());
                cx.actions.push_back(Action::Connect {
                    path,
                    tried,
                    patience,
                });
            }
        } else if self.task.begin(cx) {
            let leftover = self.leftover.take().map(|uri| format!("<{uri}>;expires=0"));
            cx.send(
                self.request(cx).with_some("Contact", leftover),
                Purpose::Register,
            );
            if !self.task.done {
                cx.set_timer(Timer::Failover, patience);
            }
        }
    }

    /// A REGISTER that keeps the binding.
    pub fn request(&self, cx: &Context) -> Request {
        self.request_for(cx, self.expires)
    }

    pub fn unregister(&self, cx: &mut Context) {
        if self.task.done || self.task.busy {
            cx.send(self.request_for(cx, 0), Purpose::Courtesy);
        }
    }

    pub fn on_connected(&mut self, cx: &mut Context, flow: Flow) {
        self.connecting = false;
        cx.wire.flow = Some(flow);
    }

    /// No P-CSCF is left to try. `why` is empty if none was left to begin with.
    pub fn on_unreachable(&mut self, cx: &mut Context, why: &str) {
        self.connecting = false;
        self.tried.clear();
        let problem = match self.last_problem.take() {
            Some(problem) if why.is_empty() => problem,
            Some(problem) => Problem {
                why: format!("{}; {why}", problem.why),
                ..problem
            },
            None if why.is_empty() => Problem::unreachable("no P-CSCF is configured or discovered"),
            None => Problem::unreachable(why),
        };
        self.task.fail(cx, problem);
    }

    pub fn on_outcome(
        &mut self,
        cx: &mut Context,
        result: &Result<Message, NoResponse>,
    ) -> Verdict {
        cx.schedule.clear(&Timer::Failover);
        let response = match result {
            Ok(response) => response,
            Err(NoResponse::FlowLost) => return Verdict::Carry,
            Err(NoResponse::Timeout) => return Verdict::LeaveFlow(Problem::of(result)),
        };
        let longer = response
            .headers
            .seconds("Min-Expires")
            .filter(|least| *least > self.expires);
        match (response.status(), longer) {
            (Some(200..300), _) => return self.on_accepted(cx, response),
            (Some(423), Some(least)) => {
                self.expires = least;
                self.task.interrupt();
            }
            // TS 24.229 5.1.1.2.1: another P-CSCF may do better.
            (Some(305 | 408 | 500..600), _) if !self.task.done => {
                return Verdict::LeaveFlow(Problem::of(result));
            }
            _ => self.task.fail(cx, Problem::of(result)),
        }
        Verdict::Carry
    }

    /// The flow is about to go because of `problem`: choose whom to try next, and when.
    pub fn blame(&mut self, cx: &mut Context, mut problem: Problem) {
        let Some(flow) = cx.wire.flow else { return };
        problem.why = format!("P-CSCF {}: {}", flow.remote, problem.why);
        if !self.task.done {
            self.tried.push(flow.remote);
            self.last_problem = Some(problem);
            return;
        }
        let steady = self
            .bound
            .as_ref()
            .is_some_and(|(_, since)| cx.now >= *since + STEADY);
        self.short_flows = if steady {
            0
        } else {
            self.short_flows.saturating_add(1)
        };
        if self.short_flows > 1 {
            let timers = cx.timers();
            problem.retry_after = Some(
                timers
                    .retry_min
                    .saturating_mul(self.short_flows)
                    .min(timers.retry_max),
            );
            self.task.fail(cx, problem);
        } else if !cx.is_set(&Timer::Retry(STEP)) {
            // A P-CSCF that restarts breaks the flow of every train in the same instant.
            cx.set_timer(Timer::Retry(STEP), scattered_after(Duration::ZERO));
        }
    }

    pub fn on_flow_closed(&mut self, cx: &mut Context) {
        self.connecting = false;
        self.task.interrupt();
        self.task.undo();
        cx.schedule.clear(&Timer::Failover);
        cx.schedule.clear(&Timer::Renew(STEP));
    }

    pub fn on_new_path(&mut self, cx: &mut Context) {
        self.tried.clear();
        (self.last_problem, self.short_flows) = (None, 0);
        self.task.hurry(cx);
    }

    fn on_accepted(&mut self, cx: &mut Context, response: &Message) -> Verdict {
        let own = cx.contact_uri();
        let listed = |uri: &str| {
            let same = |contact: &&str| {
                header::uri(contact).is_some_and(|listed| header::is_same_contact(listed, uri))
            };
            response.headers.list("Contact").find(same)
        };
        let granted = listed(&own)
            .and_then(|contact| header::seconds(header::parameter(contact, "expires")?))
            .or(response.headers.seconds("Expires"))
            .unwrap_or(self.expires);
        if granted == 0 {
            self.task
                .fail(cx, Problem::unreachable("the registrar granted no time"));
            return Verdict::Carry;
        }
        cx.set_renewal(Timer::Renew(STEP), granted.min(self.expires));
        cx.set_timer(Timer::Lapse(STEP), Duration::from_secs(granted.into()));
        let service_route = response.headers.list("Service-Route").map(String::from);
        cx.route = cx
            .wire
            .flow
            .iter()
            .map(Flow::first_hop)
            .chain(service_route)
            .collect();

        let was_registered = self.task.done;
        self.task.succeed();
        self.tried.clear();
        self.last_problem = None;
        if was_registered {
            return Verdict::Carry;
        }
        let earlier = self
            .bound
            .replace((own.clone(), cx.now))
            .map(|(uri, _)| uri);
        self.leftover = earlier.filter(|uri| *uri != own && listed(uri).is_some());
        self.task.due |= self.leftover.is_some();
        Verdict::Arrived
    }

    fn request_for(&self, cx: &Context, expires: u32) -> Request {
        let contact = format!(
            "<{}>;+sip.instance=\"<{}>\";+g.3gpp.mcdata;{IPCON_TAG};{}",
            cx.contact_uri(),
            cx.config.client_id,
            service_tag(&[MCDATA_SERVICE, IPCON_SERVICE])
        );
        let request = self.dialog.request("REGISTER");
        request
            .with("Contact", contact)
            .with("Expires", expires)
            .with("Supported", "path")
    }
}
