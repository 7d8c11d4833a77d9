//! The applications: what they ask, and a ledger that holds `control` to what it owes them.

use std::collections::{BTreeMap, BTreeSet};

use obapp_api::{
    AppCategory, CommunicationCategory, CouplingMode, DynamicId, Event, FinalAnswer,
    RegisterRequest, RemoteId, SessionAnswer, SessionCause, SessionEnd, SessionId, SessionRequest,
    SessionStatus,
};

use super::{End, Sim, Step, TRAIN};
use crate::{
    config::Coupling,
    control::{
        Input, Ticket,
        api::{Answer, CertificateNames, Command, Operation, Reply, Request, StreamSerial},
    },
};

#[derive(Default)]
pub struct Applications {
    /// Each event, after the name of the application that got it.
    pub events: Vec<(String, Event)>,
    pub bindings: BTreeMap<String, DynamicId>,
    queues: BTreeSet<DynamicId>,
    /// The sessions that an application believes in.
    live: BTreeMap<SessionId, (DynamicId, Belief)>,
    asking: BTreeMap<Ticket, DynamicId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Belief {
    AwaitsFinalAnswer,
    Open,
}

impl Applications {
    pub fn of(&self, app: &str) -> impl Iterator<Item = &Event> {
        let own = self.events.iter().filter(move |(name, _)| name == app);
        own.map(|(_, event)| event)
    }

    /// Each `fsdAvlNotif`, as `up`, `down` or `crossed`.
    pub fn availability(&self, app: &str) -> Vec<&'static str> {
        let words = self.of(app).filter_map(|event| match event {
            Event::ServiceAvailability(news) if news.transition => Some("crossed"),
            Event::ServiceAvailability(news) => Some(if news.available { "up" } else { "down" }),
            _ => None,
        });
        words.collect()
    }

    pub fn offered(&self, app: &str) -> Vec<SessionId> {
        let ids = self.of(app).filter_map(|event| match event {
            Event::IncomingSession(offer) => Some(offer.session_id),
            _ => None,
        });
        ids.collect()
    }

    /// The session's closure, or the final answer that refused it.
    pub fn end_of(&self, id: SessionId) -> Option<&SessionEnd> {
        self.events.iter().find_map(|(_, event)| match event {
            Event::SessionClosure(end)
            | Event::FinalAnswer(FinalAnswer::Failed(end) | FinalAnswer::Declined(end)) => {
                (end.session_id == id).then_some(end)
            }
            _ => None,
        })
    }

    pub fn cause_of(&self, id: SessionId) -> Option<SessionCause> {
        self.end_of(id).map(|end| end.cause.clone())
    }

    pub(super) fn assert_nothing_is_owed(&self) {
        assert!(self.live.is_empty(), "never told: {:?}", self.live);
    }

    pub(super) fn on_reply(&mut self, ticket: Ticket, answer: &Answer) {
        if let (Some(binding), Ok(Reply::SessionReceipt(receipt))) =
            (self.asking.remove(&ticket), answer)
            && receipt.session_status == SessionStatus::InProgress
        {
            let belief = (binding, Belief::AwaitsFinalAnswer);
            self.live.insert(receipt.session_id, belief);
        }
    }

    pub(super) fn open_events(&mut self, binding: DynamicId) {
        assert!(self.queues.insert(binding));
    }

    pub(super) fn close_events(&mut self, binding: DynamicId) {
        assert!(self.queues.remove(&binding));
        self.live.retain(|_, (owner, _)| *owner != binding);
    }

    fn hear(&mut self, binding: DynamicId, event: &Event) {
        assert!(self.queues.contains(&binding), "{event:?} has no queue");
        let (awaiting, open) = (Belief::AwaitsFinalAnswer, Belief::Open);
        let (id, before, after) = match event {
            Event::FinalAnswer(FinalAnswer::Success(opened)) => {
                (opened.session_id, Some(awaiting), Some(open))
            }
            Event::FinalAnswer(refusal) => (refusal.session_id(), Some(awaiting), None),
            Event::IncomingSession(offer) => (offer.session_id, None, Some(open)),
            Event::SessionClosure(end) => (end.session_id, Some(open), None),
            _ => return,
        };
        let known = self.live.remove(&id);
        assert_eq!(known, before.map(|belief| (binding, belief)), "{event:?}");
        self.live
            .extend(after.map(|belief| (id, (binding, belief))));
    }
}

impl Sim {
    /// Registers, and opens event stream number 1.
    pub fn bind(&mut self, end: End, app: &str) {
        self.register_application(end, app);
        self.ask(end, app, Operation::OpenStream(StreamSerial(1)));
    }

    pub fn register_application(&mut self, end: End, app: &str) {
        let config = &self.gateways[end].config.applications[app];
        let coupling = match config.coupling {
            Coupling::Tight => CouplingMode::Tight,
            _ => CouplingMode::Loose,
        };
        let category = AppCategory::lossy(&config.category);
        let request = RegisterRequest::new(category, config.static_id.clone());
        let ticket = self.request(end, app, Command::Register(request.with_coupling(coupling)));
        let gateway = &mut self.gateways[end];
        let Ok(Reply::Registered(registration)) = &gateway.replies[&ticket] else {
            panic!("{app} cannot register");
        };
        (gateway.apps.bindings).insert(app.into(), registration.dynamic_id);
    }

    pub fn ask(&mut self, end: End, app: &str, operation: Operation) -> Ticket {
        let binding = self.gateways[end].apps.bindings[app];
        self.request(end, app, Command::Bound(binding, operation))
    }

    /// Asks, and waits for the answer.
    pub fn answer_to(&mut self, end: End, app: &str, operation: Operation) -> Answer {
        let ticket = self.ask(end, app, operation);
        self.run_until(|sim| sim.gateways[end].replies.contains_key(&ticket));
        self.gateways[end].replies[&ticket].clone()
    }

    pub fn try_opening(&mut self, end: End, app: &str, remote: &str) -> Answer {
        let local = self.gateways[end].config.applications[app].addresses[0];
        let category = CommunicationCategory::DataCritical;
        let request = SessionRequest::new(RemoteId::lossy(remote), local, category);
        self.answer_to(end, app, Operation::OpenSession(request))
    }

    #[track_caller]
    pub fn start_opening(&mut self, end: End, app: &str, remote: &str) -> SessionId {
        match self.try_opening(end, app, remote) {
            Ok(Reply::SessionReceipt(receipt)) if receipt.detail.is_none() => receipt.session_id,
            other => panic!("the request is not taken up: {other:?}"),
        }
    }

    /// Opens a session from the train, and waits until it carries packets.
    #[track_caller]
    pub fn open(&mut self, app: &str, remote: &str) -> SessionId {
        let id = self.start_opening(TRAIN, app, remote);
        self.run_until(|sim| sim.flows(TRAIN, id) || sim.train().key_of(id).is_none());
        assert_eq!(self.train().apps.end_of(id), None);
        id
    }

    /// Asks for a session from the train that must fail, and tells how.
    #[track_caller]
    pub fn fail_to_open(&mut self, app: &str, remote: &str) -> SessionEnd {
        let id = self.start_opening(TRAIN, app, remote);
        self.run_until(|sim| sim.train().apps.end_of(id).is_some());
        self.train().apps.end_of(id).unwrap().clone()
    }

    pub fn accept(&mut self, end: End, app: &str, id: SessionId) -> Answer {
        let local = self.gateways[end].config.applications[app].addresses[0];
        let answer = SessionAnswer::accept(local);
        self.answer_to(end, app, Operation::AnswerSession(id, answer))
    }

    /// Closes a session that its application still believes in.
    pub fn close(&mut self, end: End, id: SessionId) {
        let apps = &mut self.gateways[end].apps;
        let (binding, belief) = apps.live[&id];
        // One that is still being opened is owed its final answer all the same.
        if belief == Belief::Open {
            apps.live.remove(&id);
        }
        let app = self.name_of(end, binding);
        let answer = self.answer_to(end, &app, Operation::CloseSession(id));
        assert_eq!(answer, Ok(Reply::Done));
    }

    /// Oldest first.
    pub fn sessions(&self, end: End) -> Vec<SessionId> {
        let gateway = &self.gateways[end];
        let ids = gateway
            .control
            .sessions
            .iter()
            .map(|(_, session)| session.id);
        ids.filter(|id| gateway.apps.live.contains_key(id))
            .collect()
    }

    pub(super) fn close_all(&mut self, end: End) {
        for id in self.sessions(end) {
            self.close(end, id);
        }
    }

    pub(super) fn bind_all(&mut self, end: End) {
        let config = self.gateways[end].config.clone();
        for app in config.applications.values() {
            if app.coupling != Coupling::SuperLoose {
                self.bind(end, app.name.as_str());
            }
        }
    }

    pub(super) fn notify(&mut self, end: End, binding: DynamicId, event: Event) {
        let app = self.name_of(end, binding);
        if let (Event::IncomingSession(offer), Some(delay)) = (&event, self.answer_after) {
            self.after(delay, Step::Accept(end, app.clone(), offer.session_id));
        }
        let apps = &mut self.gateways[end].apps;
        apps.hear(binding, &event);
        apps.events.push((app, event));
    }

    fn request(&mut self, end: End, app: &str, command: Command) -> Ticket {
        let ticket = self.gateways[end].ticket();
        if let Command::Bound(binding, _) = &command {
            self.gateways[end].apps.asking.insert(ticket, *binding);
        }
        let peer = CertificateNames::new([app]);
        self.feed(end, Input::Request(ticket, Request { peer, command }));
        ticket
    }

    fn name_of(&self, end: End, binding: DynamicId) -> String {
        let mut bindings = self.gateways[end].apps.bindings.iter();
        bindings.find(|(_, id)| **id == binding).unwrap().0.clone()
    }
}
