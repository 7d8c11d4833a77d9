//! The harmless part of a SIP message.

use std::collections::VecDeque;

use super::{Observation, Observer, REMOVED, body, field_name, is_listed};
use crate::sip::{Channel, Flow, Message, StartLine, header};
use crate::{CallId, Secret, Transport};

const KEPT: &str = "Via From To Call-ID CSeq Max-Forwards Contact Route Record-Route Path \
    Service-Route Expires Min-Expires Retry-After Date Allow Supported Require Unsupported Accept \
    Accept-Contact Event Subscription-State SIP-ETag SIP-If-Match Session-Expires Min-SE \
    Resource-Priority P-Asserted-Identity P-Preferred-Identity P-Associated-URI \
    P-Asserted-Service P-Preferred-Service";
/// A server's own words, in which it may repeat what it was sent.
const PROSE: &str = "Warning Reason Server User-Agent";
const DIGESTS: &str = "Authorization Proxy-Authorization WWW-Authenticate Proxy-Authenticate";
const DIGEST_PARAMETERS: &str = "username realm uri algorithm qop nc stale";
const OF_CALLS: &str = "INVITE ACK CANCEL BYE UPDATE";
/// Fields beyond this many bytes are left out.
const MAX_HEAD: usize = 3 * 1024;
const MAX_REMOVED_NAMES: usize = 16;
const MAX_ROUTINE_REQUESTS: usize = 16;

/// Shows a client's SIP messages to its observer.
pub struct Tap {
    observer: Observer,
    passwords: [Secret; 2],
    /// The access token, and the one before it.
    tokens: VecDeque<Secret>,
    /// The Call-ID and sequence number of the latest routine requests.
    routine: VecDeque<(String, u32)>,
}

impl Tap {
    pub fn new(observer: Observer, passwords: [Secret; 2]) -> Self {
        Self {
            observer,
            passwords,
            tokens: VecDeque::new(),
            routine: VecDeque::new(),
        }
    }

    pub fn conceal(&mut self, token: &Secret) {
        if !self.tokens.contains(token) {
            self.tokens.truncate(1);
            self.tokens.push_front(token.clone());
        }
    }

    pub fn dialog(&self, call: CallId, call_id: &str) {
        let dialog = header::printable(call_id);
        self.observer.show(Observation::Dialog { call, dialog });
    }

    pub fn message(&mut self, sent: bool, flow: Flow, channel: Channel, message: &Message) {
        let copy = self.harmless_copy(message);
        let summary = match (copy.status(), copy.method()) {
            (Some(_), method) => format!("{} [{}]", copy.summary(), field_name(method)),
            (None, method) => {
                let subject = copy.headers.get("Event").or(copy.headers.get("Reason"));
                let subject = subject.map(header::bare).unwrap_or_default();
                format!("{method} {subject}").trim_end().to_owned()
            }
        };
        let routine = self.is_routine(message, &copy);
        self.observer.show(Observation::Sip {
            sent,
            transport: match (flow.transport, channel) {
                (Transport::Udp, Channel::Stream) => Transport::Tcp,
                (transport, _) => transport,
            },
            local: flow.local,
            remote: flow.remote,
            dialog: is_listed(OF_CALLS, message.method())
                .then(|| header::printable(message.call_id())),
            routine,
            summary,
            text: String::from_utf8_lossy(&copy.to_bytes()).into_owned(),
        });
    }

    fn harmless_copy(&self, message: &Message) -> Message {
        let mut copy = Message::request("", "");
        copy.start = match &message.start {
            StartLine::Request { method, uri } => StartLine::Request {
                method: field_name(method).into(),
                uri: without_passwords(uri),
            },
            StartLine::Response { status, reason } => StartLine::Response {
                status: *status,
                reason: self.prose(reason),
            },
        };
        let (mut size, mut removed) = (0, Vec::new());
        for (name, value) in message.headers.iter() {
            let kept = match name {
                _ if is_listed("Content-Type Content-Length", name) => continue,
                _ if size > MAX_HEAD => None,
                _ if is_listed(KEPT, name) => Some(without_passwords(value)),
                _ if is_listed(PROSE, name) => Some(self.prose(value)),
                _ if is_listed(DIGESTS, name) => digest(value),
                _ => None,
            };
            if let Some(value) = kept {
                size += name.len() + value.len() + 4;
                copy.headers.push(name, value);
            } else if removed.len() < MAX_REMOVED_NAMES {
                removed.push(field_name(name));
            }
        }
        if !removed.is_empty() {
            copy.headers.push("X-Removed", removed.join(", "));
        }
        match message.body.is_empty() {
            true => copy,
            false => copy.with_body(body::harmless(&message.headers, &message.body)),
        }
    }

    fn prose(&self, text: &str) -> String {
        let secrets = self.tokens.iter().chain(&self.passwords);
        let text = (secrets.map(Secret::expose))
            .filter(|secret| !secret.is_empty())
            .fold(text.to_owned(), |text, secret| {
                text.replace(secret, REMOVED)
            });
        header::printable(&header::without_codes(&text))
    }

    /// A refresh or a probe, with its ACK and any response but a failure.
    fn is_routine(&mut self, message: &Message, copy: &Message) -> bool {
        let Some((number, _)) = message.cseq() else {
            return false;
        };
        let request = (copy.call_id().to_owned(), number);
        let routine = match (message.status(), message.method()) {
            (Some(..300 | 401 | 407), _) | (None, "ACK") => return self.routine.contains(&request),
            (Some(_), _) => return false,
            (None, "OPTIONS" | "UPDATE") => true,
            (None, "INVITE") => message.tag("To").is_some(),
            (None, "PUBLISH") => {
                message.body.is_empty() && message.headers.seconds("Expires") != Some(0)
            }
            (None, _) => false,
        };
        // Each end of a dialog numbers its own requests.
        self.routine.retain(|earlier| *earlier != request);
        if routine {
            self.routine.truncate(MAX_ROUTINE_REQUESTS - 1);
            self.routine.push_front(request);
        }
        routine
    }
}

/// `None` for any other scheme.
fn digest(value: &str) -> Option<String> {
    let (scheme, parameters) = value.split_once(' ')?;
    let parameters = header::split(parameters, b',').map(|parameter| {
        let name = parameter
            .split_once('=')
            .map_or("", |(name, _)| name.trim());
        match is_listed(DIGEST_PARAMETERS, name) {
            true => parameter.to_owned(),
            false => format!("{}=\"{REMOVED}\"", field_name(name)),
        }
    });
    let parameters = header::printable(&parameters.collect::<Vec<_>>().join(", "));
    (scheme.eq_ignore_ascii_case("Digest")).then(|| format!("Digest {parameters}"))
}

/// A URI may hold a password, and header fields of any kind (RFC 3261 19.1.1).
fn without_passwords(value: &str) -> String {
    let pieces = value.split_inclusive(['<', '>', ' ']).map(|piece| {
        let text = piece.trim_end_matches(['<', '>', ' ']);
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        if !is_listed("sip sips", scheme) {
            return piece.to_owned();
        }
        let (user, host) = rest.split_at(rest.find('@').unwrap_or(0));
        let user = user.split(':').next().unwrap_or_default();
        let host = host.split('?').next().unwrap_or_default();
        [scheme, ":", user, host, &piece[text.len()..]].concat()
    });
    let mut value: String = pieces.collect();
    value.truncate(value.floor_char_boundary(512));
    value.replace(char::is_control, " ")
}
