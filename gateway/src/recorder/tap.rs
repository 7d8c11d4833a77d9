//! Records what goes into `control` and what comes out, and what its MCData clients exchange.

use std::collections::HashMap;

use mcx_client::{CallEnd, ClientConfig, Observation, Observer, Transport};
use obapp_api::{DynamicId, Event, RemoteId, SessionId, SessionStatus};
use serde_json::{Value, json};

use super::{
    Entry, Kind, Recorder,
    store::{Shelf, Topic},
};
use crate::{
    config::RadioName,
    control::{
        Action, ClientKey, Control, Input, Note, Operator, Ticket,
        api::{Answer, Command, Operation, Reply},
    },
    obapp,
    radio::RadioStatus,
};

/// Of a body, since a list of sessions can be long.
const MAX_BODY: usize = 2048;
/// The members of a body that go into its summary.
const TELLING: [&str; 15] = [
    "staticId",
    "remoteId",
    "sessionStatus",
    "appResponse",
    "destApplicationIPAddress",
    "domain",
    "alias",
    "state",
    "mcId",
    "loggedIn",
    "fsdAVL",
    "ftdAVL",
    "nwTransition",
    "cause",
    "detail",
];

pub struct Tap {
    recorder: Recorder,
    /// `control` answers each ticket once.
    waiting: HashMap<Ticket, Waiting>,
    /// An application's name outlasts its binding until its last event.
    bindings: HashMap<DynamicId, String>,
    radios: HashMap<RadioName, String>,
}

struct Waiting {
    party: String,
    shelf: Shelf,
    topic: Topic,
    /// Of a request for a session.
    remote: Option<RemoteId>,
}

impl Tap {
    pub fn new(recorder: Recorder) -> Self {
        Self {
            recorder,
            waiting: HashMap::new(),
            bindings: HashMap::new(),
            radios: HashMap::new(),
        }
    }

    pub fn recorder(&self) -> &Recorder {
        &self.recorder
    }

    pub fn input(&mut self, input: &Input) {
        match input {
            Input::Request(ticket, request) => {
                self.request(*ticket, &request.peer.to_string(), &request.command);
            }
            Input::Operator(_, Operator::Transition(domain)) => {
                let note = format!("the command line asks for a transition to {domain}");
                (self.recorder.store()).keep(Shelf::Service, Topic::Everybody, Entry::note(note));
            }
            Input::Radio(name, status) => self.radio(name, status),
            Input::Client(_, event) => self.client_event(event),
            _ => {}
        }
    }

    /// Also gives a client that is about to start its observer.
    pub fn action(&mut self, action: &mut Action, control: &Control) {
        match action {
            Action::Reply(ticket, answer) => self.reply(*ticket, answer),
            Action::OpenEvents(binding) => {
                let name = control.application_of(*binding);
                (self.bindings).extend(name.map(|name| (*binding, name.to_string())));
            }
            Action::Notify(binding, event) => self.event(*binding, event),
            Action::CloseEvents(binding) => drop(self.bindings.remove(binding)),
            Action::StartClient(key, config) => config.observer = Some(self.observer(*key, config)),
            Action::Note(id, note) => self.note(*id, note),
            _ => {}
        }
    }

    fn request(&mut self, ticket: Ticket, peer: &str, command: &Command) {
        let mut waiting = Waiting {
            party: peer.into(),
            shelf: Shelf::Service,
            topic: Topic::Nothing,
            remote: None,
        };
        let (name, body) = match command {
            Command::Register(request) => ("register", json!(request)),
            Command::Bound(binding, operation) => {
                if let Some(name) = self.bindings.get(binding) {
                    waiting.party.clone_from(name);
                }
                (waiting.shelf, waiting.topic) = place_of(ticket, operation);
                if let Operation::OpenSession(request) = operation {
                    waiting.remote = Some(request.remote_id.clone());
                }
                let (name, body) = describe(operation);
                (name, json!({ "dynamicId": short(*binding), name: body }))
            }
        };
        let entry = message(false, &waiting.party, name, &body);
        (self.recorder.store()).keep(waiting.shelf, waiting.topic, entry);
        if !matches!(command, Command::Bound(_, Operation::StreamClosed(_))) {
            self.waiting.insert(ticket, waiting);
        }
    }

    fn reply(&mut self, ticket: Ticket, answer: &Answer) {
        let Some(mut request) = self.waiting.remove(&ticket) else {
            return;
        };
        let (name, body) = match answer {
            Err(error) => (error.status.to_string(), json!(error)),
            Ok(Reply::Registered(registration)) => (
                "201".into(),
                json!({ "dynamicId": short(registration.dynamic_id) }),
            ),
            Ok(reply) => match obapp::render(reply) {
                (_, None) => ("done".into(), Value::Null),
                (status, Some(body)) => (status.as_str().into(), body),
            },
        };
        let mut store = self.recorder.store();
        if let (Ok(Reply::SessionReceipt(receipt)), Some(remote)) = (answer, &request.remote) {
            let id = receipt.session_id;
            if receipt.session_status != SessionStatus::InProgress {
                store.begin(id, &request.party, true, remote.as_str());
                store.end(id, receipt.detail.as_deref().unwrap_or("refused"));
            }
            store.claim(request.topic, id);
            request.topic = Topic::Session(id);
        }
        let entry = message(true, &request.party, &name, &body);
        store.keep(request.shelf, request.topic, entry);
    }

    fn event(&self, binding: DynamicId, event: &Event) {
        let of = |id| (Shelf::Sessions, Topic::Session(id));
        let (shelf, topic) = match event {
            Event::FinalAnswer(answer) => of(answer.session_id()),
            Event::IncomingSession(session) => of(session.session_id),
            Event::SessionClosure(end) => of(end.session_id),
            Event::LocationReport(_) => (Shelf::Routine, Topic::Nothing),
            _ => (Shelf::Service, Topic::Nothing),
        };
        let party = self.bindings.get(&binding).map_or("", String::as_str);
        let entry = message(true, party, event.name(), &json!(event));
        self.recorder.store().keep(shelf, topic, entry);
    }

    fn note(&self, id: SessionId, note: &Note) {
        let mut store = self.recorder.store();
        let words = match note {
            Note::Began {
                application,
                outgoing,
                remote,
            } => return store.begin(id, application.as_str(), *outgoing, remote.as_str()),
            Note::NewLeg {
                call,
                client,
                radio,
            } => {
                store.add_call(id, *call, *client);
                format!("new leg on {radio}")
            }
            Note::Moved(radio) => format!("moved to the new leg on {radio}"),
            Note::Ended(why) => {
                store.end(id, why);
                format!("ended: {why}")
            }
        };
        store.keep(Shelf::Sessions, Topic::Session(id), Entry::note(words));
    }

    fn client_event(&self, event: &mcx_client::Event) {
        let (call, words) = match event {
            mcx_client::Event::Failed { call, failure, .. } => {
                (call, format!("the call failed: {}", failure.detail))
            }
            mcx_client::Event::Ended {
                call,
                end: CallEnd::Lost(why),
                ..
            } => (call, format!("a leg is lost: {why}")),
            _ => return,
        };
        let mut store = self.recorder.store();
        if let Some(id) = store.session_of(*call) {
            store.keep(Shelf::Sessions, Topic::Session(id), Entry::note(words));
        }
    }

    fn radio(&mut self, name: &RadioName, status: &RadioStatus) {
        let words = match (&status.problem, &status.link, status.plmn) {
            (Some(problem), ..) => format!("{name}: {problem}"),
            (None, Some(_), Some(plmn)) => format!("{name} is up in network {plmn}"),
            (None, Some(_), None) => format!("{name} is up"),
            (None, None, _) => return,
        };
        if self.radios.insert(name.clone(), words.clone()).as_ref() != Some(&words) {
            (self.recorder.store()).keep(Shelf::Radios, Topic::Everybody, Entry::note(words));
        }
    }

    fn observer(&self, client: ClientKey, config: &ClientConfig) -> Observer {
        let recorder = self.recorder.clone();
        let user = config.mc_id.as_str().split('@').next().unwrap_or_default();
        let party = format!("{} ({user})", config.domain.sip_domain);
        let idms = format!("IdMS ({user})");
        Observer::new(move |observation| {
            let mut store = recorder.store();
            match observation {
                Observation::Sip {
                    sent,
                    transport,
                    local,
                    remote,
                    dialog,
                    routine,
                    summary,
                    text,
                    ..
                } => {
                    let dialog = dialog.map(|id| Topic::Dialog(store.dialog(&id)));
                    let (shelf, topic) = match (routine, dialog) {
                        (true, dialog) => (Shelf::Routine, dialog.unwrap_or(Topic::Nothing)),
                        (false, Some(dialog)) => (Shelf::Sessions, dialog),
                        (false, None) => (Shelf::Service, Topic::Client(client)),
                    };
                    let udp = transport == Transport::Udp;
                    let kind = Kind::Sip { local, remote, udp };
                    store.keep(shelf, topic, Entry::new(kind, sent, &party, summary, text));
                }
                Observation::Dialog { call, dialog, .. } => {
                    let dialog = store.dialog(&dialog);
                    store.add_dialog(call, dialog);
                }
                Observation::Idms {
                    sent,
                    summary,
                    text,
                    ..
                } => {
                    let entry = Entry::new(Kind::Idms, sent, &idms, summary, text);
                    store.keep(Shelf::Service, Topic::Client(client), entry);
                }
                _ => {}
            }
        })
    }
}

fn place_of(ticket: Ticket, operation: &Operation) -> (Shelf, Topic) {
    use Operation::*;
    match operation {
        OpenSession(_) => (Shelf::Sessions, Topic::Request(ticket)),
        AnswerSession(id, _) | CloseSession(id) => (Shelf::Sessions, Topic::Session(*id)),
        Transition(_) => (Shelf::Service, Topic::Everybody),
        Keepalive | GetSession(_) | ListSessions | ListSubscriptions | ListAliases
        | GetTrainData => (Shelf::Routine, Topic::Nothing),
        _ => (Shelf::Service, Topic::Nothing),
    }
}

/// Its name in the API, and what may be kept of it. There is no catch-all, so that whoever adds an
/// operation has to decide.
fn describe(operation: &Operation) -> (&'static str, Value) {
    use Operation::*;
    match operation {
        Deregister => ("deregister", Value::Null),
        Keepalive => ("keepalive", Value::Null),
        OpenStream(_) => ("events", Value::Null),
        StreamClosed(_) => ("(its event stream has closed)", Value::Null),
        StreamOverflowed => ("(it resumes too late)", Value::Null),
        OpenSession(request) => ("openSession", json!(request)),
        AnswerSession(id, answer) => ("answerSession", json!({ "sessionId": id, "with": answer })),
        GetSession(id) => ("getSession", json!(id)),
        ListSessions => ("listSessions", Value::Null),
        CloseSession(id) => ("closeSession", json!(id)),
        CloseSessions => ("closeSessions", Value::Null),
        SubscribeLocation(request) => ("subscribeLocation", json!(request)),
        ListSubscriptions => ("listSubscriptions", Value::Null),
        Unsubscribe(id) => ("unsubscribe", json!(id)),
        Transition(domain) => ("transition", json!({ "domain": domain })),
        ListAliases => ("listAliases", Value::Null),
        ActivateAlias(request) => ("activateAlias", json!(request)),
        DeactivateAlias(alias) => ("deactivateAlias", json!({ "alias": alias })),
        AliasesOf(user) => ("aliasesOf", json!({ "user": user })),
        UsersOf(alias) => ("usersOf", json!({ "alias": alias })),
        GetTrainData => ("getTrainData", Value::Null),
        SetTrainData(data) => ("setTrainData", json!(data)),
        LogIn(request) => ("logIn", json!({ "mcId": request.mc_id })),
        LogOut => ("logOut", Value::Null),
    }
}

fn message(sent: bool, party: &str, name: &str, body: &Value) -> Entry {
    let mut summary = name.to_owned();
    summarise(body, &mut summary);
    let text = match body {
        Value::Null => String::new(),
        body => super::cut(body.to_string(), MAX_BODY),
    };
    Entry::new(Kind::Obapp, sent, party, summary, text)
}

fn summarise(body: &Value, summary: &mut String) {
    for (name, value) in body.as_object().into_iter().flatten() {
        if !TELLING.contains(&name.as_str()) {
            summarise(value, summary);
            continue;
        }
        // An address is wrapped in an object that names its family.
        let wrapped = value.as_object().and_then(|object| object.values().next());
        let value = wrapped.unwrap_or(value);
        match value {
            Value::String(text) if !text.contains(' ') => *summary += &format!(" {name}={text}"),
            _ => *summary += &format!(" {name}={value}"),
        }
    }
}

/// Enough to tell bindings apart, but not to use one.
fn short(binding: DynamicId) -> String {
    format!("{:.8}...", binding.to_string())
}
