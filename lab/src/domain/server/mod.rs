//! The SIP core and the MCData server: messages and the time go in, messages come out.
//!
//! This file checks what all requests have in common and hands each to its procedure.

mod aliases;
mod authorisation;
mod calls;
mod control;
mod info;
mod ipcon;
mod presence;
mod registrar;
mod session_timer;
#[cfg(test)]
pub(super) mod tests;
mod third_party;
mod voice;
mod xml;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::idms::Idms;
use super::sip::dialog::{Dialog, ROUTE_USER};
use super::sip::digest::{Authenticator, Challenge};
use super::sip::header::{self, Uri};
use super::sip::message::Message;
use super::sip::request::{OrRefuse, Refusal, Request, require};
use super::sip::transactions::{Outcome, Transactions};
use super::sip::transport::{Event, Flow, Transport};
use super::{Algorithm, Settings, Spec, User, UserKind};

const METHODS: [&str; 10] = [
    "ACK",
    "BYE",
    "CANCEL",
    "INVITE",
    "MESSAGE",
    "OPTIONS",
    "PUBLISH",
    "REGISTER",
    "SUBSCRIBE",
    "UPDATE",
];
const MCDATA_ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata";
const IPCON_ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata.ipconn";
const IPCON_TAG: &str = "+g.3gpp.mcdata.ipconn";
const ICSI_TAG: &str = "+g.3gpp.icsi-ref";
/// RFC 3261 18.1.1, for a path MTU of at most 1500.
const MAX_UDP_REQUEST: usize = 1300;

pub struct Server {
    spec: Arc<Spec>,
    settings: Settings,
    idms: Arc<Idms>,
    sip: Transactions,
    authenticator: Authenticator,
    /// By SIP user name.
    accounts: BTreeMap<String, Account>,
    /// The SIP user name of each MCData ID.
    names: HashMap<Uri, String>,
    aliases: aliases::Table,
    /// Subscriptions and calls are found by the local tag of their dialog.
    subscriptions: HashMap<String, presence::Subscription>,
    calls: calls::Calls,
    voice_calls: HashMap<String, voice::VoiceCall>,
    counts: control::Counts,
}

struct Account {
    user: User,
    mcdata_id: Uri,
    registration: Option<registrar::Registration>,
    migrated: bool,
    authorisation: Option<authorisation::Authorisation>,
    /// Who last authorised. It outlives the authorisation, as established calls do.
    instance: Option<authorisation::Instance>,
    /// The latest request that a hold switch has kept waiting.
    held: Option<Request>,
    /// The body of the latest location report.
    location: Option<String>,
}

impl Server {
    pub fn new(spec: Arc<Spec>, idms: Arc<Idms>, now: Instant) -> Result<Self> {
        let (mut accounts, mut names) = (BTreeMap::new(), HashMap::new());
        for user in &spec.users {
            let (name, mcdata_id) = (&user.name, user.mcdata_id(&spec.sip_domain));
            names.insert(mcdata_id.clone(), name.clone());
            let account = Account {
                user: user.clone(),
                mcdata_id,
                registration: None,
                migrated: false,
                authorisation: None,
                instance: None,
                held: None,
                location: None,
            };
            let unique = accounts.insert(name.clone(), account).is_none();
            ensure!(unique, "{} has two users called {name}", spec.sip_domain);
        }
        Ok(Self {
            settings: spec.settings.clone(),
            idms,
            sip: Transactions::new(now),
            authenticator: Authenticator::new(&spec.sip_domain),
            accounts,
            names,
            aliases: aliases::Table::new(&spec),
            subscriptions: HashMap::new(),
            calls: calls::Calls::default(),
            voice_calls: HashMap::new(),
            counts: control::Counts::default(),
            spec,
        })
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        self.sip.now = now;
        let outcomes = match event {
            Event::Closed(flow) => self.sip.connection_lost(flow),
            Event::Message(flow, message) if message.status().is_some() => {
                Vec::from_iter(self.sip.response(flow, message))
            }
            Event::Message(flow, message) => return self.receive(flow, &message),
        };
        self.conclude(outcomes);
    }

    pub fn tick(&mut self, now: Instant) {
        self.sip.now = now;
        let outcomes = self.sip.tick();
        self.conclude(outcomes);
        let nonce_lifetime = seconds(self.settings.nonce_seconds);
        self.authenticator.expire(nonce_lifetime, now);
        self.expire_accounts();
        self.expire_subscriptions();
        self.supervise_calls();
        self.expire_voice_calls();
    }

    pub fn take_outbox(&mut self) -> Vec<(Flow, Message)> {
        std::mem::take(&mut self.sip.outbox)
    }

    fn receive(&mut self, flow: Flow, message: &Message) {
        let is_ack = matches!(message.cseq(), Some((_, "ACK")));
        match Request::check(message, flow) {
            Ok(ack) if is_ack => {
                self.counts.request(&ack);
                self.sip.acknowledged(&ack);
                self.call_acknowledged(&ack);
            }
            Ok(request) if self.sip.is_repeat(&request) => {}
            Ok(request) => {
                self.counts.request(&request);
                if let Err(refusal) = self.route(&request) {
                    self.refuse(&request, refusal);
                }
            }
            Err(error) if is_ack => tracing::warn!("ACK dropped: {error:#}"),
            Err(error) => {
                let refusal = Refusal::from(error);
                let response = refusal.into_response(message, flow, &self.spec.sip_domain);
                self.counts.refusal(&response);
                self.sip.outbox.push((flow, response));
            }
        }
    }

    fn route(&mut self, request: &Request) -> Result<(), Refusal> {
        match request.method.as_str() {
            "OPTIONS" => {
                let ok = request.response(200).with("Allow", METHODS.join(", "));
                self.sip.respond(request, ok);
                return Ok(());
            }
            "CANCEL" => return self.cancel(request),
            method if !METHODS.contains(&method) => {
                let refusal = Refusal::new(405, "the method is not served");
                return Err(refusal.with("Allow", METHODS.join(", ")));
            }
            _ => {}
        }
        let mut required = request.message.list("Require");
        if let Some(extension) = required.find(|name| *name != "timer") {
            let refusal = Refusal::new(420, "a required extension is not supported");
            return Err(refusal.with("Unsupported", extension));
        }
        if request.flow.transport == Transport::Udp && !self.is_voice(&request.from.user) {
            let fits = request.message.to_bytes().len() <= MAX_UDP_REQUEST;
            require(fits, 513, "a request over 1300 bytes must not use UDP")?;
        }
        if request.in_dialog {
            return self.route_in_dialog(request);
        }
        if request.method == "INVITE" && self.is_from_partner(request) {
            return self.invite_from_partner(request);
        }

        if request.method == "REGISTER" && self.is_behind_core() {
            return self.register_for_core(request);
        }

        let name = &request.from.user;
        let ours = request.from.host == self.spec.sip_domain;
        require(ours, 403, "From is not in this domain")?;
        if request.method == "REGISTER" {
            return self.register(name, request);
        }
        self.authenticate(name, request)?;
        if self.is_voice(name) {
            return self.voice_request(name, request);
        }
        let routed = self.is_behind_core() || last_route(request) == Some(self.service_route());
        require(routed, 403, "Route does not end with the Service-Route")?;
        let served = request.uri == self.psi();
        require(served, 404, "the Request-URI is not the participating PSI")?;
        let event = request.header("Event").map(header::bare);
        match (request.method.as_str(), event) {
            ("INVITE", _) => self.invite_from_user(name, request),
            ("PUBLISH", Some("poc-settings")) => self.publish_settings(name, request),
            ("PUBLISH", Some("presence")) => self.publish_aliases(name, request),
            ("SUBSCRIBE", Some("presence")) => self.subscribe(name, request),
            ("PUBLISH" | "SUBSCRIBE", _) => Err(Refusal::new(489, "the Event is not served")),
            ("MESSAGE", _) => Err(Refusal::new(403, "short data is not served")),
            _ => Err(Refusal::new(481, "To has no tag")),
        }
    }

    fn route_in_dialog(&mut self, request: &Request) -> Result<(), Refusal> {
        let tag = &request.to_tag;
        let dialog = self.dialog(tag).filter(|dialog| dialog.matches(request));
        let user = dialog.or_refuse(481, "no such dialog")?.user.clone();
        match &user {
            None => require(self.is_from_partner(request), 403, "not the partner")?,
            Some(name) => self.authenticate(name, request)?,
        }
        // A cab radio, played by a script, is let off.
        if user.is_some_and(|name| !self.is_voice(&name)) {
            let routed = self.is_behind_core()
                || last_route(request).is_some_and(|route| route.user == ROUTE_USER);
            require(routed, 403, "Route does not follow the Record-Route")?;
            let targeted = request.uri.user == *tag;
            require(targeted, 404, "the Request-URI is not the dialog's Contact")?;
        }
        if let Some(dialog) = self.dialog(tag) {
            dialog.receive(request)?;
            dialog.retarget(&request.message);
        }
        match request.method.as_str() {
            "SUBSCRIBE" => self.resubscribe(request),
            _ if self.voice_calls.contains_key(tag) => self.voice_in_dialog(request),
            "BYE" => self.bye(request),
            "INVITE" | "UPDATE" => self.refresh_call(request),
            _ => Err(Refusal::new(403, "the method is not served in a dialog")),
        }
    }

    /// The registered address vouches for a request; any other needs digest (TS 33.203 annex N).
    fn authenticate(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        let flow = self.registration(name)?.flow;
        if self.is_behind_core() {
            return self.check_asserted(name, request);
        }
        let vouched = flow.peer.ip() == request.flow.peer.ip()
            && (flow.transport != Transport::Tls || request.flow.transport == Transport::Tls);
        if vouched && !self.settings.challenge_all {
            return Ok(());
        }
        self.check_digest(name, request)
    }

    fn check_digest(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        let user = self.account(name)?.user.clone();
        let algorithm = match user.kind {
            // All that SIPp is sure to know.
            UserKind::Voice => Algorithm::Md5,
            _ => self.settings.digest,
        };
        let qop = self.settings.qop;
        self.authenticator
            .check(request, &user, Challenge { algorithm, qop }, self.sip.now)
    }

    fn conclude(&mut self, outcomes: Vec<Outcome>) {
        for outcome in outcomes {
            match outcome.method.as_str() {
                "NOTIFY" => self.notify_concluded(outcome),
                "INVITE" if self.voice_calls.contains_key(&outcome.dialog) => {
                    self.voice_invite_concluded(outcome);
                }
                "INVITE" => self.invite_concluded(outcome),
                _ => {}
            }
        }
    }

    fn refuse(&mut self, request: &Request, refusal: Refusal) {
        let response = refusal.into_response(&request.message, request.flow, &self.spec.sip_domain);
        self.counts.refusal(&response);
        self.sip.respond(request, response);
    }

    fn dialog(&mut self, tag: &str) -> Option<&mut Dialog> {
        let subscription = self.subscriptions.get_mut(tag).map(|s| &mut s.dialog);
        subscription
            .or_else(|| self.voice_calls.get_mut(tag).map(|call| &mut call.dialog))
            .or_else(|| self.calls.dialog(tag))
    }

    fn account(&mut self, name: &str) -> Result<&mut Account, Refusal> {
        let account = self.accounts.get_mut(name);
        account.or_refuse(403, "the user has no subscription here")
    }

    fn registration(&mut self, name: &str) -> Result<&registrar::Registration, Refusal> {
        let registration = self.account(name)?.registration.as_ref();
        registration.or_refuse(403, "the user is not registered")
    }

    fn accept_dialog(&mut self, name: &str, request: &Request) -> Result<Dialog, Refusal> {
        let dialog = Dialog::accepting(request, Some(name), self.registration(name)?.flow)?;
        Ok(match self.is_behind_core() {
            true => dialog.through(request.message.list("Record-Route")),
            false => dialog,
        })
    }

    /// A dialog towards the user's registered contact, which another SIP core looks up itself.
    fn start_dialog(&mut self, from: &Uri, name: &str) -> Result<Dialog, Refusal> {
        let to = Uri::new(name, &self.spec.sip_domain);
        if self.is_behind_core() {
            let flow = self.registration(name)?.flow;
            return Ok(Dialog::starting(from, &to, to.to_string(), Some(name), flow).through([]));
        }
        let registration = self.registration(name)?;
        let (target, flow) = (header::uri_of(&registration.contact), registration.flow);
        Ok(Dialog::starting(from, &to, target.into(), Some(name), flow))
    }

    fn is_voice(&self, name: &str) -> bool {
        let account = self.accounts.get(name);
        account.is_some_and(|account| account.user.kind == UserKind::Voice)
    }

    fn is_from_partner(&self, request: &Request) -> bool {
        self.spec.partners.iter().any(|partner| {
            partner.sip.ip() == request.flow.peer.ip() && request.from.host != self.spec.sip_domain
        })
    }

    fn psi(&self) -> Uri {
        Uri::new("mcdata", &self.spec.sip_domain)
    }

    fn service_route(&self) -> Uri {
        Uri::new("orig", &format!("scscf.{}", self.spec.sip_domain))
    }
}

fn last_route(request: &Request) -> Option<Uri> {
    let route = request.message.list("Route").last()?;
    header::uri_of(route).parse().ok()
}

fn require_service(request: &Request, icsi: &str) -> Result<(), Refusal> {
    let named = request.header("P-Preferred-Service") == Some(icsi);
    require(named, 403, &format!("P-Preferred-Service is not {icsi}"))
}

/// Whether a Contact or Accept-Contact value lists `icsi` (TS 24.229 7.9.2).
fn has_icsi(value: &str, icsi: &str) -> bool {
    let listed = header::parameter(value, ICSI_TAG).unwrap_or_default();
    listed.split(',').any(|entry| entry == escape_icsi(icsi))
}

fn escape_icsi(icsi: &str) -> String {
    icsi.replace(':', "%3A")
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
