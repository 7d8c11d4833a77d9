//! What a scripted server says, written out as text.

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};
use tokio::time::Instant;

use crate::identity::Grant;
use crate::sip::{Message, random_token};
use crate::{ClientConfig, Domain, FunctionalAlias, IdentityProvider, Offer, Target, Trust};

pub const USER: &str = "sip:etcs@home.example";
pub const INFO: &str = "application/vnd.3gpp.mcdata-info+xml";

pub fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(24_282),
        failure_persistence: None,
        ..Config::default()
    }
}

pub fn config() -> ClientConfig {
    let certified = rcgen::generate_simple_self_signed(["home.example".into()]).unwrap();
    let trust = Trust::from_pem(certified.cert.pem().as_bytes()).unwrap();
    let idms = IdentityProvider::new("https://idms.home.example", trust.clone());
    let domain = Domain::new("home.example", trust, idms);
    ClientConfig::new(
        "etcs@home.example".parse().unwrap(),
        "password".into(),
        domain,
    )
}

/// Good for an hour, and due for refresh after 50 minutes.
pub fn grant(now: Instant) -> Grant {
    Grant {
        access_token: format!("token-{}", random_token()).into(),
        mcdata_id: USER.parse().unwrap(),
        primary_mcdata_id: Some("sip:etcs@origin.example".parse().unwrap()),
        refresh_at: now + Duration::from_secs(3000),
        expires_at: now + Duration::from_secs(3600),
    }
}

pub fn alias(user: &str) -> FunctionalAlias {
    FunctionalAlias::from_parts(user, "home.example").unwrap()
}

pub fn offer() -> Offer {
    let callee = Target::User("sip:rbc@home.example".parse().unwrap());
    Offer::new(callee, 110_400, "[fd00::1]:61000".parse().unwrap())
}

/// `head` has one line for each field.
pub fn message(head: &str, body: &str) -> Message {
    let head: String = head
        .lines()
        .filter(|line| !line.is_empty())
        .map(|line| format!("{line}\r\n"))
        .collect();
    Message::parse(format!("{head}\r\n{body}").as_bytes()).unwrap()
}

pub fn reply(request: &Message, status: u16, fields: &str, body: &str) -> Message {
    let [via, from, to, call_id, cseq] =
        ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| field(request, name));
    let tag = if request.tag("To").is_some() {
        ""
    } else {
        ";tag=server"
    };
    let head = format!(
        "SIP/2.0 {status} Said\nv: {via}\nf: {from}\nt: {to}{tag}\ni: {call_id}\nCSeq: {cseq}\n{fields}"
    );
    message(&head, body)
}

/// A request from the server, in the dialog of `ours`: a request or a 200 that the client sent.
pub fn in_dialog(ours: &Message, method: &str, cseq: u32, fields: &str, body: &str) -> Message {
    let (client, server) = if ours.status().is_some() {
        ("To", "From")
    } else {
        ("From", "To")
    };
    let tag = if ours.tag(server).is_some() {
        ""
    } else {
        ";tag=server"
    };
    let head = format!(
        "{method} sip:etcs@client SIP/2.0\nVia: SIP/2.0/TCP core;branch=z9hG4bK{method}{cseq}\n\
         From: {}{tag}\nTo: {}\nCall-ID: {}\nCSeq: {cseq} {method}\n{fields}",
        field(ours, server),
        field(ours, client),
        ours.call_id()
    );
    message(&head, body)
}

/// A request from the server outside any dialog.
pub fn request(method: &str, call_id: &str, fields: &str, body: &str) -> Message {
    let head = format!(
        "{method} sip:etcs@client SIP/2.0\nVia: SIP/2.0/TCP core;branch=z9hG4bK{call_id}\n\
         From: <sip:mcdata@home.example>;tag=server\nTo: <{USER}>\nCall-ID: {call_id}\n\
         CSeq: 1 {method}\nContact: <sip:session@core>;isfocus\n{fields}"
    );
    message(&head, body)
}

/// The 200 with which a content server answers REGISTER, PUBLISH or SUBSCRIBE.
pub fn ok(request: &Message) -> Message {
    let expires = request.headers.get("Expires").unwrap_or("0");
    let fields = match request.method() {
        "REGISTER" => "Service-Route: <sip:orig@scscf;lr>".into(),
        "PUBLISH" => format!("SIP-ETag: {}", random_token()),
        _ => "Contact: <sip:watcher@core>".into(),
    };
    reply(request, 200, &format!("Expires: {expires}\n{fields}"), "")
}

pub const SDP: &str = "c: application/sdp";

pub fn sdp(port: u16) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP6 fd00::2\r\ns=-\r\nc=IN IP6 fd00::2\r\nt=0 0\r\nm=application {port} udp MCDATA\r\n"
    )
}

pub fn info(parameters: &str) -> String {
    format!(
        "<mcdatainfo xmlns='urn:3gpp:ns:mcdataInfo:1.0'><mcdata-Params>{parameters}</mcdata-Params></mcdatainfo>"
    )
}

pub const MULTIPART: &str = "c: multipart/mixed; boundary=\"b\"";

pub fn sdp_and_info(port: u16, parameters: &str) -> String {
    let (sdp, info) = (sdp(port), info(parameters));
    format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n--b\r\nContent-Type: {INFO}\r\n\r\n{info}\r\n--b--"
    )
}

#[track_caller]
pub fn field<'a>(message: &'a Message, name: &str) -> &'a str {
    message
        .headers
        .get(name)
        .unwrap_or_else(|| panic!("no {name} in {}", text(message)))
}

pub fn text(message: &Message) -> String {
    String::from_utf8(message.to_bytes()).unwrap()
}

#[track_caller]
pub fn assert_has(message: &Message, pieces: &[&str]) {
    let text = text(message);
    for piece in pieces {
        assert!(text.contains(piece), "no {piece:?} in\n{text}");
    }
}
