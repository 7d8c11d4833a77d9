//! Dialogs (RFC 3261 clause 12), and the requests that lead to one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Message, header, random_token};

/// What successive requests to one peer have in common.
#[derive(Clone)]
pub struct Dialog {
    call_id: String,
    local_tag: String,
    /// From and To of our requests, with their tags.
    local: String,
    remote: String,
    target: String,
    route: Vec<String>,
    sequence: Sequence,
    remote_sequence: Option<u32>,
}

/// The local CSeq. Shared with each request, since answering a challenge takes another number.
#[derive(Clone, Default)]
pub struct Sequence(Arc<AtomicU32>);

/// A request that still lacks Via, CSeq and credentials.
#[derive(Clone)]
pub struct Request {
    pub message: Message,
    pub sequence: Sequence,
}

impl Dialog {
    /// The start of an exchange between two URIs, along a preloaded route.
    pub fn new(from: &str, to: &str, target: &str, route: Vec<String>) -> Self {
        let local_tag = random_token();
        Self {
            call_id: random_token(),
            local: format!("<{from}>;tag={local_tag}"),
            local_tag,
            remote: format!("<{to}>"),
            target: target.into(),
            route,
            sequence: Sequence::default(),
            remote_sequence: None,
        }
    }

    /// The dialog that a 2xx to our request creates (12.1.2).
    pub fn answered(request: &Request, response: &Message) -> Self {
        let sent = &request.message;
        let mut dialog = Self {
            call_id: sent.call_id().into(),
            local_tag: sent.tag("From").unwrap_or_default().into(),
            local: sent.headers.get("From").unwrap_or_default().into(),
            remote: response.headers.get("To").unwrap_or_default().into(),
            target: sent.uri().into(),
            route: record_route(response),
            sequence: request.sequence.clone(),
            remote_sequence: None,
        };
        dialog.route.reverse();
        dialog.retarget(response);
        dialog
    }

    /// The dialog that we create by accepting a request (12.1.1). `None` if it has no Contact.
    pub fn offered(request: &Message) -> Option<Self> {
        let local_tag = random_token();
        Some(Self {
            call_id: request.call_id().into(),
            local: format!("{};tag={local_tag}", request.headers.get("To")?),
            local_tag,
            remote: request.headers.get("From")?.into(),
            target: contact(request)?.into(),
            route: record_route(request),
            sequence: Sequence::default(),
            remote_sequence: request.cseq().map(|(number, _)| number),
        })
    }

    /// Completes a subscription's dialog from its first NOTIFY (RFC 6665 4.4.1).
    pub fn notified(&mut self, notify: &Message) {
        if !self.is_established() {
            self.remote = notify.headers.get("From").unwrap_or_default().into();
            self.route = record_route(notify);
        }
        self.retarget(notify);
    }

    /// Takes the route of a request within the dialog, since a response to one cannot change it.
    pub fn keep_route_of(&mut self, request: &Message) {
        self.route = request.headers.list("Route").map(String::from).collect();
        let target = format!("<{}>", self.target);
        if self.route.pop_if(|last| *last == target).is_some() {
            // The request was addressed to a strict router.
            self.route.insert(0, format!("<{}>", request.uri()));
        }
    }

    pub fn is_established(&self) -> bool {
        self.remote_tag().is_some()
    }

    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub fn local_tag(&self) -> &str {
        &self.local_tag
    }

    pub fn remote_tag(&self) -> Option<&str> {
        header::parameter(&self.remote, "tag")
    }

    /// Whether a request from the peer belongs here.
    pub fn contains(&self, request: &Message) -> bool {
        request.call_id() == self.call_id
            && request.tag("To") == Some(&self.local_tag)
            && self
                .remote_tag()
                .is_none_or(|tag| request.tag("From") == Some(tag))
    }

    /// Notes the CSeq of a request from the peer; false if it has been overtaken (12.2.2).
    pub fn in_order(&mut self, request: &Message) -> bool {
        let number = request.cseq().map(|(number, _)| number);
        let in_order = number >= self.remote_sequence;
        self.remote_sequence = self.remote_sequence.max(number);
        in_order
    }

    /// Follows the Contact of a target refresh.
    pub fn retarget(&mut self, message: &Message) {
        if let Some(uri) = contact(message) {
            self.target = uri.into();
        }
    }

    /// The next request (12.2.1.1).
    pub fn request(&self, method: &str) -> Request {
        let first_hop = self.route.first().and_then(|hop| header::uri(hop));
        let strict_router = first_hop.filter(|uri| header::parameter(uri, "lr").is_none());
        let mut message = Message::request(method, strict_router.unwrap_or(&self.target));
        for hop in self.route.iter().skip(usize::from(strict_router.is_some())) {
            message.headers.push("Route", hop);
        }
        if strict_router.is_some() {
            message
                .headers
                .push("Route", format_args!("<{}>", self.target));
        }
        let message = message
            .with("Max-Forwards", 70)
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id);
        Request {
            message,
            sequence: self.sequence.clone(),
        }
    }
}

impl Sequence {
    pub fn advance(&self) -> u32 {
        self.0.fetch_add(1, Ordering::Relaxed).wrapping_add(1)
    }
}

impl Request {
    pub fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.message.headers.push(name, value);
        self
    }

    pub fn with_some(self, name: &str, value: Option<impl std::fmt::Display>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    pub fn with_body(self, body: super::Body) -> Self {
        Self {
            message: self.message.with_body(body),
            ..self
        }
    }
}

fn contact(message: &Message) -> Option<&str> {
    message.headers.list("Contact").find_map(header::uri)
}

fn record_route(message: &Message) -> Vec<String> {
    message
        .headers
        .list("Record-Route")
        .map(String::from)
        .collect()
}
