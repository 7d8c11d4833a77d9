//! The server's end of a dialog (RFC 3261 12).

use super::header::{self, Uri};
use super::message::Message;
use super::request::{Refusal, Request, require};
use super::transport::Flow;
use crate::domain::unique;

/// The user part of the Record-Route that the SIP core puts into every dialog.
pub const ROUTE_USER: &str = "dialog";

pub struct Dialog {
    /// Unique, so it alone finds the dialog.
    pub tag: String,
    /// The subscriber at the far end; `None` for a partner's server.
    pub user: Option<String>,
    /// Where requests go: for a subscriber, the flow of the latest REGISTER.
    pub flow: Flow,
    pub call_id: String,
    from: String,
    to: String,
    target: String,
    /// The route set, if the dialog passes through a SIP core other than the domain's own.
    proxies: Option<Vec<String>>,
    local_cseq: u32,
    remote_cseq: Option<u32>,
}

impl Dialog {
    /// The dialog that a 2xx to `request` creates.
    pub fn accepting(request: &Request, user: Option<&str>, flow: Flow) -> Result<Self, Refusal> {
        Ok(Self {
            tag: request.to_tag.clone(),
            user: user.map(Into::into),
            flow,
            call_id: request.call_id.clone(),
            from: format!("<{}>;tag={}", request.to, request.to_tag),
            to: request.header("From").unwrap_or_default().into(),
            target: header::uri_of(request.contact()?).into(),
            proxies: None,
            local_cseq: 0,
            remote_cseq: Some(request.cseq),
        })
    }

    /// A dialog whose first request is yet to be sent.
    pub fn starting(from: &Uri, to: &Uri, target: String, user: Option<&str>, flow: Flow) -> Self {
        let tag = unique();
        Self {
            user: user.map(Into::into),
            flow,
            call_id: unique(),
            from: format!("<{from}>;tag={tag}"),
            to: format!("<{to}>"),
            tag,
            target,
            proxies: None,
            local_cseq: 0,
            remote_cseq: None,
        }
    }

    pub fn through<'a>(mut self, proxies: impl IntoIterator<Item = &'a str>) -> Self {
        self.proxies = Some(proxies.into_iter().map(Into::into).collect());
        self
    }

    /// Takes the far end's tag, its target and the route set from a 2xx.
    pub fn confirm(&mut self, response: &Message) {
        if let Some(to) = response.header("To") {
            self.to = to.into();
        }
        if let Some(proxies) = &mut self.proxies {
            *proxies = response.list("Record-Route").map(Into::into).collect();
            proxies.reverse();
        }
        self.retarget(response);
    }

    pub fn retarget(&mut self, message: &Message) {
        let contact = message.list("Contact").next().map(header::uri_of);
        if let Some(uri) = contact.filter(|uri| uri.parse::<Uri>().is_ok()) {
            self.target = uri.into();
        }
    }

    pub fn matches(&self, request: &Request) -> bool {
        request.call_id == self.call_id
            && header::parameter(&self.to, "tag") == Some(&request.from_tag)
    }

    /// RFC 3261 12.2.2.
    pub fn receive(&mut self, request: &Request) -> Result<(), Refusal> {
        let rises = Some(request.cseq) > self.remote_cseq;
        require(rises, 500, "CSeq does not rise within the dialog")?;
        self.remote_cseq = Some(request.cseq);
        Ok(())
    }

    pub fn request(&mut self, method: &str) -> Message {
        self.local_cseq += 1;
        self.numbered(method, self.local_cseq)
    }

    pub fn ack(&self, cseq: u32) -> Message {
        self.numbered("ACK", cseq)
    }

    /// The session identity.
    pub fn contact(&self) -> String {
        format!("<{}>", self.flow.local_uri(&self.tag))
    }

    /// For a response: what the proxies have recorded, or else the domain's own SIP core.
    pub fn recorded_route(&self) -> Vec<String> {
        (self.proxies.clone()).unwrap_or_else(|| Vec::from_iter(self.own_route()))
    }

    /// For a request: the Record-Route of the domain's own SIP core, unless another adds its own.
    pub fn own_route(&self) -> Option<String> {
        (self.proxies.is_none()).then(|| format!("<{};lr>", self.flow.local_uri(ROUTE_USER)))
    }

    fn numbered(&self, method: &str, cseq: u32) -> Message {
        Message::request(method, &self.target)
            .with_each("Route", self.proxies.iter().flatten())
            .with("Max-Forwards", 69)
            .with("From", &self.from)
            .with("To", &self.to)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{cseq} {method}"))
    }
}
