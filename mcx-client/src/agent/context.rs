//! What the procedures of a client share: its settings, the clock, the transactions and the outputs.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use percent_encoding::utf8_percent_encode;
use tokio::time::Instant;

use crate::ids::ESCAPED_IN_USER;
use crate::observe::Tap;
use crate::sip::{
    ClientTransactions, Credentials, Dialog, Message, Request, RequestKey, Schedule,
    ServerTransactions, Wire, header, random_token,
};
use crate::{CallId, ClientConfig, Event, Path, Step, Timers};

pub const MCDATA_SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata";
pub const IPCON_SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata.ipconn";
pub const IPCON_TAG: &str = "+g.3gpp.mcdata.ipconn";
pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, NOTIFY, OPTIONS";
/// The Expires by which TS 24.282 means "until further notice".
pub const FOR_EVER: u32 = u32::MAX;

pub struct Context {
    pub config: ClientConfig,
    pub now: Instant,
    pub wire: Wire,
    pub requests: ClientTransactions<Purpose>,
    pub responses: ServerTransactions,
    pub schedule: Schedule<Timer>,
    /// The route of a request outside a dialog: the P-CSCF, then the Service-Route.
    pub route: Vec<String>,
    pub actions: VecDeque<Action>,
    pub events: VecDeque<Event>,
    /// What a procedure has learnt about the service, for the agent to act on.
    pub doubt: Option<Doubt>,
    contact_user: String,
    address_of_record: String,
}

/// I/O that the agent wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Open a flow to the first P-CSCF that is not in `tried`, giving each this long.
    Connect {
        path: Path,
        tried: Vec<SocketAddr>,
        patience: Duration,
    },
    /// Close the flow, or stop opening it.
    Disconnect,
    /// Get a grant, in place of any login in progress; `afresh` if the last one was refused.
    Login {
        path: Path,
        afresh: bool,
    },
    AbandonLogin,
    Prepare(Path),
}

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Register,
    Migrate,
    Authorise,
    Check,
    Watch,
    Aliases(u64),
    Query,
    Invite(CallId),
    Refresh(CallId),
    Bye,
    /// Nothing depends on the outcome.
    Courtesy,
}

/// Every timer above the transactions.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The pause after a failure is over.
    Retry(Step),
    /// What the step achieved is to be renewed.
    Renew(Step),
    /// What the step achieved has run out.
    Lapse(Step),
    /// A P-CSCF has not answered the first REGISTER.
    Failover,
    /// Ask whether the server still knows this client.
    Check,
    /// Try again whether a UDP flow's P-CSCF takes TCP.
    RetryStream,
    /// Subscribe to the user's aliases, or renew the subscription.
    Watch,
    /// The NOTIFY that a subscription or a change of aliases should cause has not come.
    AliasNotify,
    /// Ask again for the aliases that were refused.
    AliasesRefused,
    /// An `activate` or `deactivate` has waited long enough for its event.
    AliasAnswer,
    /// The interrogation with this tag has had no NOTIFY.
    Query(String),
    /// A call has rung, or waited for its ACK, long enough.
    CallSetup(CallId),
    /// Refresh a session (RFC 4028).
    SessionRefresh(CallId),
    /// A session has not been refreshed in time.
    SessionExpiry(CallId),
    /// Go on to the next stage of stopping.
    Stop,
}

/// Weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// The network may have forgotten this client.
    Suspected,
    /// The server says that it has.
    Forgotten,
}

impl Context {
    pub fn new(config: ClientConfig, now: Instant) -> Self {
        let default_host = (config.sip_user.as_str(), config.domain.sip_domain.as_str());
        let (user, host) = config.sip_user.rsplit_once('@').unwrap_or(default_host);
        let contact_user = utf8_percent_encode(user, ESCAPED_IN_USER).to_string();
        let credentials = Credentials::new(config.sip_user.clone(), config.sip_password.clone());
        let passwords = [config.password.clone(), config.sip_password.clone()];
        let tap = (config.observer.clone()).map(|observer| Tap::new(observer, passwords));
        Self {
            now,
            wire: Wire {
                tap,
                ..Wire::default()
            },
            requests: ClientTransactions::new(config.timers.t1, credentials),
            responses: ServerTransactions::new(config.timers.t1),
            schedule: Schedule::new(),
            route: Vec::new(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            doubt: None,
            address_of_record: format!("sip:{contact_user}@{host}"),
            contact_user,
            config,
        }
    }

    /// Why the client cannot work with its settings.
    pub fn misconfiguration(&self) -> Option<String> {
        let timers = self.timers();
        let pauses = [
            ("t1", timers.t1),
            ("keep_alive", timers.keep_alive),
            ("retry_min", timers.retry_min),
            ("retry_max", timers.retry_max),
            ("retry_refused", timers.retry_refused),
        ];
        if let Some((name, _)) = pauses.into_iter().find(|(_, pause)| pause.is_zero()) {
            return Some(format!("the timer {name} is zero"));
        }
        let uris = [
            &self.registrar(),
            &self.address_of_record,
            &self.config.domain.psi,
        ];
        let bad = uris.into_iter().find(|uri| !header::is_uri(uri))?;
        Some(format!("{bad:?} is not a SIP URI"))
    }

    pub fn timers(&self) -> Timers {
        self.config.timers
    }

    pub fn set_timer(&mut self, timer: Timer, after: Duration) {
        let longest = Duration::from_secs(FOR_EVER.into());
        self.schedule.set(timer, self.now + after.min(longest));
    }

    pub fn is_set(&self, timer: &Timer) -> bool {
        self.schedule.get(timer).is_some()
    }

    /// Sets `timer` to half of a lifetime that a server granted, however short that is.
    pub fn set_renewal(&mut self, timer: Timer, seconds: u32) {
        let half = Duration::from_secs(seconds.into()) / 2;
        self.set_timer(timer, half.max(self.timers().retry_min));
    }

    pub fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn send(&mut self, request: Request, purpose: Purpose) {
        self.requests
            .start(&mut self.wire, self.now, request, purpose);
    }

    pub fn respond(&mut self, key: &RequestKey, response: Message) {
        self.responses
            .respond(&mut self.wire, self.now, key, response);
    }

    /// Answers with a status and nothing else.
    pub fn reply(&mut self, key: &RequestKey, request: &Message, status: u16) {
        self.respond(key, Message::response(request, status, &random_token()));
    }

    /// Draws what a failed request says about this client's standing with the network.
    pub fn note_failure(&mut self, response: Option<&Message>) {
        let doubt = match response.map(|response| (response.status(), response.warning_code())) {
            Some((_, Some(141))) => Doubt::Forgotten,
            None | Some((Some(401 | 403 | 407), None)) => Doubt::Suspected,
            Some(_) => return,
        };
        self.doubt = self.doubt.max(Some(doubt));
    }

    pub fn registration_dialog(&self) -> Dialog {
        let user = &self.address_of_record;
        Dialog::new(user, user, &self.registrar(), Vec::new())
    }

    /// The start of an exchange with the participating function.
    pub fn server_dialog(&self) -> Dialog {
        let psi = &self.config.domain.psi;
        Dialog::new(&self.address_of_record, psi, psi, self.route.clone())
    }

    /// A PUBLISH to the participating function.
    pub fn publish(&self, event: &str, expires: u32, entity_tag: Option<&String>) -> Request {
        self.server_dialog()
            .request("PUBLISH")
            .with("P-Preferred-Service", MCDATA_SERVICE)
            .with("Event", event)
            .with("Expires", expires)
            .with_some("SIP-If-Match", entity_tag)
    }

    /// Where this client is reached on the present flow.
    pub fn contact_uri(&self) -> String {
        match self.wire.flow {
            Some(flow) => format!(
                "sip:{}@{}{}",
                self.contact_user,
                flow.sent_by(),
                flow.uri_parameter()
            ),
            None => self.address_of_record.clone(),
        }
    }

    fn registrar(&self) -> String {
        format!("sip:{}", self.config.domain.sip_domain)
    }
}

/// The feature tag that names these services (TS 24.229 7.9.2).
pub fn service_tag(services: &[&str]) -> String {
    format!(
        "+g.3gpp.icsi-ref=\"{}\"",
        services.join(",").replace(':', "%3A")
    )
}
