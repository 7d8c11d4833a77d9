//! Two interconnected domains on virtual time, and scripted clients.

mod aliases;
mod calls;
mod registration;
mod third_party;
mod voice;

use serde_json::{Value, json};

use super::info::{self, Info};
use super::*;
use crate::domain::idms::DATA_SCOPE;
use crate::domain::jwt::unix_time;
use crate::domain::sip::digest::hash;
use crate::domain::sip::message::Start;
use crate::domain::{AliasMode, AliasRule, Partner, Ports, SigningKey, unique};

const DOMAINS: [&str; 2] = ["home.example", "abroad.example"];
const ADDRESSES: [[u8; 4]; 2] = [[127, 0, 0, 1], [127, 0, 0, 2]];
const HOME: usize = 0;
const ABROAD: usize = 1;

/// Users `a`, `b`, `c` and `cab` at home. Abroad, `a` is a visitor.
pub fn specs() -> [Arc<Spec>; 2] {
    let keys = [(); 2].map(|()| SigningKey::generate().unwrap());
    let user = |name: &str, kind| User {
        name: name.into(),
        password: "secret".into(),
        kind,
    };
    let rule = |pattern: &str, users: &str, mode| AliasRule {
        pattern: pattern.into(),
        users: vec![users.into()],
        mode,
    };
    let home = DOMAINS[HOME].into();
    let kinds = [UserKind::Data, UserKind::Visitor { home }];
    [(HOME, ABROAD), (ABROAD, HOME)].map(|(own, other)| {
        Arc::new(Spec {
            sip_domain: DOMAINS[own].into(),
            addresses: vec![ADDRESSES[own].into()],
            ports: Ports::default(),
            sip_core: None,
            certificate: "unused".into(),
            key: "unused".into(),
            issuer: format!("https://idms.{}", DOMAINS[own]),
            signing_key: keys[own].clone(),
            dns: Vec::new(),
            users: vec![
                user("a", kinds[own].clone()),
                user("b", UserKind::Data),
                user("c", UserKind::Data),
                user("cab", UserKind::Voice),
            ],
            aliases: vec![
                rule("one.*", "*", AliasMode::Exclusive),
                rule("two", "*", AliasMode::Shared(2)),
                rule("seized", "*", AliasMode::TakeOver),
                rule("only-b", "b", AliasMode::Exclusive),
            ],
            partners: vec![Partner {
                sip_domain: DOMAINS[other].into(),
                sip: (ADDRESSES[other], 5060).into(),
                issuer: format!("https://idms.{}", DOMAINS[other]),
                public_key: keys[other].public_key(),
            }],
            admin_socket: "unused".into(),
            settings: Settings::default(),
        })
    })
}

struct World {
    servers: [Server; 2],
    now: Instant,
    /// What the clients have not yet read.
    sent: Vec<(Flow, Message)>,
}

struct Client {
    name: &'static str,
    domain: usize,
    flow: Flow,
    client_id: String,
    call_id: String,
    cseq: u32,
    challenge: String,
    nonce_count: u32,
}

impl World {
    fn new() -> Self {
        let now = Instant::now();
        let start = |spec: Arc<Spec>| Server::new(spec.clone(), Idms::new(spec), now).unwrap();
        Self {
            servers: specs().map(start),
            now,
            sent: Vec::new(),
        }
    }

    /// A client that is registered and authorised.
    fn ready(&mut self, name: &'static str, domain: usize) -> Client {
        let mut client = Client::new(name, domain);
        client.register(self);
        let publish = client.authorisation(&self.token(&client));
        assert_status(&self.ask(&client, &publish), 200);
        client
    }

    fn token(&self, client: &Client) -> String {
        let server = &self.servers[client.domain];
        let id = &server.accounts[client.name].mcdata_id;
        let claims = json!({"mcdata_id": id, "scope": DATA_SCOPE, "exp": unix_time() + 3000});
        server.spec.signing_key.sign("access", claims).unwrap()
    }

    fn send(&mut self, client: &Client, message: &Message) {
        let (message, _) = Message::parse(&message.to_bytes(), false).unwrap().unwrap();
        self.servers[client.domain].handle(Event::Message(client.flow, message), self.now);
        self.settle();
    }

    fn ask(&mut self, client: &Client, request: &Message) -> Message {
        self.send(client, request);
        self.next(client)
    }

    fn next(&mut self, client: &Client) -> Message {
        self.poll(client).expect("nothing was sent to the client")
    }

    /// Skips 100 Trying.
    fn poll(&mut self, client: &Client) -> Option<Message> {
        self.sent.retain(|(_, sent)| sent.status() != Some(100));
        let place = self.sent.iter().position(|(to, _)| *to == client.flow)?;
        Some(self.sent.remove(place).1)
    }

    fn expect(&mut self, client: &Client, method: &str) -> Message {
        let message = self.next(client);
        let right = matches!(&message.start, Start::Request { method: m, .. } if m == method);
        assert!(right, "expected {method}, not {message}");
        message
    }

    fn wait(&mut self, count: u32) {
        self.now += seconds(count);
        self.servers.iter_mut().for_each(|s| s.tick(self.now));
        self.settle();
    }

    fn admin(&mut self, domain: usize, request: Value) -> Value {
        let answer = self.servers[domain].administer(request, self.now).unwrap();
        self.settle();
        answer
    }

    fn set(&mut self, domain: usize, switch: &str, value: impl Into<Value>) {
        self.admin(domain, json!({"command": "set", switch: value.into()}));
    }

    fn state(&mut self, domain: usize) -> Value {
        self.admin(domain, json!({"command": "state"}))
    }

    /// Delivers what the two servers say to each other.
    fn settle(&mut self) {
        for (own, other) in [(HOME, ABROAD), (ABROAD, HOME)] {
            for (mut flow, message) in self.servers[own].take_outbox() {
                if flow.peer.ip() == std::net::IpAddr::from(ADDRESSES[other]) {
                    std::mem::swap(&mut flow.local, &mut flow.peer);
                    self.servers[other].handle(Event::Message(flow, message), self.now);
                    self.settle();
                } else {
                    self.sent.push((flow, message));
                }
            }
        }
    }
}

impl Client {
    fn new(name: &'static str, domain: usize) -> Self {
        let port = name.bytes().map(u16::from).sum();
        Self {
            name,
            domain,
            flow: Flow {
                transport: Transport::Tcp,
                local: (ADDRESSES[domain], 5060).into(),
                peer: ([127, 0, 1, 1], port).into(),
            },
            client_id: uuid::Uuid::new_v4().urn().to_string(),
            call_id: unique(),
            cseq: 0,
            challenge: String::new(),
            nonce_count: 0,
        }
    }

    fn id(&self) -> Uri {
        Uri::new(self.name, DOMAINS[self.domain])
    }

    fn change_radio(&mut self) {
        self.flow.peer.set_ip([127, 0, 2, 1].into());
    }

    fn message(&mut self, method: &str, uri: &str) -> Message {
        self.cseq += 1;
        let via = format!("SIP/2.0/{} {}", self.flow.transport.name(), self.flow.peer);
        let icsis = [MCDATA_ICSI, IPCON_ICSI].map(escape_icsi).join(",");
        let contact = format!("<sip:{}@{}>", self.name, self.flow.peer);
        Message::request(method, uri)
            .with("Via", format!("{via};branch=z9hG4bK{};rport", unique()))
            .with("Max-Forwards", 70)
            .with("From", format!("<{}>;tag=own", self.id()))
            .with("CSeq", format!("{} {method}", self.cseq))
            .with(
                "Contact",
                format!("{contact};{IPCON_TAG};{ICSI_TAG}=\"{icsis}\""),
            )
    }

    /// To the participating function.
    fn request(&mut self, method: &str) -> Message {
        let domain = DOMAINS[self.domain];
        self.message(method, &format!("sip:mcdata@{domain}"))
            .with("To", format!("<sip:mcdata@{domain}>"))
            .with("Call-ID", unique())
            .with("Route", format!("<sip:orig@scscf.{domain};lr>"))
            .with("P-Preferred-Service", MCDATA_ICSI)
    }

    /// In the dialog of the server's 2xx or INVITE.
    fn within(&mut self, dialog: &Message, method: &str) -> Message {
        let remote = dialog.header(dialog.status().map_or("From", |_| "To"));
        let target = header::uri_of(dialog.header("Contact").unwrap());
        let mut request = (self.message(method, target))
            .with("To", remote.unwrap())
            .copying(dialog, "Call-ID")
            .with_each("Route", dialog.headers("Record-Route"));
        if method == "ACK" {
            request.set_first("CSeq", format!("{} ACK", dialog.cseq().unwrap().0));
        }
        request
    }

    fn reply(&self, request: &Message, status: u16) -> Message {
        let mut request = Request::check(request, self.flow).unwrap();
        request.to_tag = "own".into();
        request.response(status)
    }

    fn registration(&mut self, password: &str) -> Message {
        let uri = format!("sip:{}", DOMAINS[self.domain]);
        (self.message("REGISTER", &uri))
            .with("To", format!("<{}>", self.id()))
            .with("Call-ID", &self.call_id)
            .with(
                "Authorization",
                self.credentials("REGISTER", &uri, password),
            )
    }

    fn credentials(&mut self, method: &str, uri: &str, password: &str) -> String {
        self.nonce_count += 1;
        let field = |name| header::find_pair(header::split(&self.challenge, ','), name);
        let (nonce, named) = (field("nonce").unwrap_or(""), field("algorithm"));
        let named = named.unwrap_or("MD5");
        let algorithm = serde_json::from_value(named.into()).unwrap();
        let (name, realm) = (self.name, DOMAINS[self.domain]);
        let count = format!("{:08x}", self.nonce_count);
        let (middle, qop) = match field("qop") {
            Some(_) => (
                format!("{nonce}:{count}:c:auth"),
                format!(", qop=auth, nc={count}, cnonce=\"c\""),
            ),
            None => (nonce.into(), String::new()),
        };
        let secret = hash(algorithm, &[name, realm, password]);
        let response = hash(
            algorithm,
            &[&secret, &middle, &hash(algorithm, &[method, uri])],
        );
        format!(
            "Digest username=\"{name}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             algorithm={named}, response=\"{response}\"{qop}"
        )
    }

    fn register(&mut self, world: &mut World) -> Message {
        let request = self.registration("secret");
        let response = world.ask(self, &request);
        if let Some(challenge) = response.header("WWW-Authenticate") {
            assert!(self.challenge.is_empty(), "challenged again: {response}");
            self.challenge = challenge.into();
            return self.register(world);
        }
        assert_status(&response, 200);
        response
    }

    fn publish(&mut self, event: &str, expires: u32) -> Message {
        let request = self.request("PUBLISH");
        request.with("Event", event).with("Expires", expires)
    }

    fn identity(&self, token: &str) -> Info {
        let info = Info::default().with(info::ACCESS_TOKEN, token);
        info.with(info::CLIENT_ID, &self.client_id)
    }

    fn authorisation(&mut self, token: &str) -> Message {
        let settings = format!(
            "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='{}'>\
             <selected-user-profile-index xmlns='urn:3gpp:mcsSettings:1.0'><user-profile-index>1\
             </user-profile-index></selected-user-profile-index></entity></poc-settings>",
            self.client_id
        );
        self.publish("poc-settings", u32::MAX).with_parts(&[
            (info::CONTENT_TYPE, &self.identity(token).to_xml()),
            ("application/poc-settings+xml", &settings),
        ])
    }
}

/// A new request like `message`, but with `wrong` in place of `right`.
fn spoil(message: &Message, right: &str, wrong: &str) -> Message {
    let mut bare = message.clone();
    let body = std::mem::take(&mut bare.body);
    let head = String::from_utf8(bare.to_bytes()).unwrap();
    assert!(head.contains(right) || body.contains(right), "no {right}");
    let head = head.replace(message.branch().unwrap(), &format!("z9hG4bK{}", unique()));
    let parsed = Message::parse(head.replace(right, wrong).as_bytes(), false);
    let (mut spoilt, _) = parsed.unwrap().unwrap();
    spoilt.body = body.replace(right, wrong);
    spoilt
}

#[track_caller]
fn assert_status(response: &Message, status: u16) {
    assert_eq!(response.status(), Some(status), "{response}");
}

#[track_caller]
fn assert_refused(response: &Message, status: u16, why: &str) {
    assert_status(response, status);
    let warning = response.header("Warning").unwrap_or_default();
    assert!(warning.contains(why), "{warning} lacks {why}");
}
