//! A received request whose mandatory headers have been checked, and the ways to answer it.

use std::fmt::Display;

use anyhow::{Context, Result, bail, ensure};

use super::header::{self, Uri};
use super::message::{Message, Start};
use super::transport::Flow;
use crate::domain::unique;

#[derive(Clone)]
pub struct Request {
    pub message: Message,
    pub flow: Flow,
    pub method: String,
    pub uri: Uri,
    pub from: Uri,
    pub to: Uri,
    pub from_tag: String,
    /// The tag in To, or the one that every response adds.
    pub to_tag: String,
    pub in_dialog: bool,
    pub call_id: String,
    pub cseq: u32,
    pub branch: String,
}

/// A final answer other than success, and the text of its Warning.
#[derive(Debug)]
pub struct Refusal {
    status: u16,
    why: String,
    headers: Vec<(&'static str, String)>,
}

impl Request {
    /// RFC 3261 8.1.1.
    pub fn check(message: &Message, flow: Flow) -> Result<Self> {
        let Start::Request { method, uri } = &message.start else {
            bail!("not a request");
        };
        let single = |name| match message.headers(name).collect::<Vec<_>>()[..] {
            [value] if !value.is_empty() => Ok(value),
            _ => bail!("there must be exactly one {name}"),
        };
        let hops = single("Max-Forwards")?.parse::<u8>();
        ensure!(hops.is_ok(), "Max-Forwards is not a number up to 255");
        single("CSeq")?;
        let (cseq, counted) = message.cseq().context("CSeq is malformed")?;
        ensure!(counted == method, "CSeq names another method");

        let via = message.list("Via").next().context("Via is missing")?;
        let (protocol, sent_by) = header::bare(via).split_once(' ').unwrap_or_default();
        let expected = format!("SIP/2.0/{}", flow.transport.name());
        let truthful = protocol.eq_ignore_ascii_case(&expected);
        ensure!(truthful, "Via does not say {expected}");
        header::host_of(sent_by.trim()).context("Via")?;
        let branch = message.branch().filter(|b| b.starts_with("z9hG4bK"));

        let (from, to) = (single("From")?, single("To")?);
        let from_tag = header::parameter(from, "tag").filter(|tag| !tag.is_empty());
        let to_tag = header::parameter(to, "tag");
        Ok(Self {
            flow,
            method: method.clone(),
            uri: uri.parse().context("Request-URI")?,
            from: header::uri_of(from).parse().context("From")?,
            to: header::uri_of(to).parse().context("To")?,
            from_tag: from_tag.context("From has no tag")?.into(),
            to_tag: to_tag.map_or_else(unique, Into::into),
            in_dialog: to_tag.is_some(),
            call_id: single("Call-ID")?.into(),
            cseq,
            branch: branch.context("the branch does not begin z9hG4bK")?.into(),
            message: message.clone(),
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.message.header(name)
    }

    pub fn expires(&self) -> Result<Option<u32>> {
        let expires = self.header("Expires").map(str::parse).transpose();
        expires.context("Expires is not a number up to 4294967295")
    }

    pub fn contact(&self) -> Result<&str> {
        let [contact] = self.message.list("Contact").collect::<Vec<_>>()[..] else {
            bail!("there must be exactly one Contact");
        };
        header::uri_of(contact).parse::<Uri>().context("Contact")?;
        Ok(contact)
    }

    pub fn response(&self, status: u16) -> Message {
        let tag = (status > 100).then_some(self.to_tag.as_str());
        response_to(&self.message, self.flow, status, tag)
    }
}

impl Refusal {
    pub fn new(status: u16, why: impl Into<String>) -> Self {
        Self {
            status,
            why: why.into(),
            headers: Vec::new(),
        }
    }

    pub fn with(mut self, name: &'static str, value: impl Display) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn into_response(self, request: &Message, flow: Flow, agent: &str) -> Message {
        let response = response_to(request, flow, self.status, Some(&unique())).with(
            "Warning",
            format!("399 {agent} {}", header::quote(&self.why)),
        );
        let add = |response: Message, (name, value)| response.with(name, value);
        self.headers.into_iter().fold(response, add)
    }
}

/// What cannot be parsed is a bad request.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::new(400, format!("{error:#}"))
    }
}

/// Refuses with `status` unless `condition` holds.
pub fn require(condition: bool, status: u16, why: &str) -> Result<(), Refusal> {
    condition.then_some(()).or_refuse(status, why)
}

pub trait OrRefuse<T> {
    fn or_refuse(self, status: u16, why: &str) -> Result<T, Refusal>;
}

impl<T> OrRefuse<T> for Option<T> {
    fn or_refuse(self, status: u16, why: &str) -> Result<T, Refusal> {
        self.ok_or_else(|| Refusal::new(status, why))
    }
}

impl<T> OrRefuse<T> for Result<T> {
    fn or_refuse(self, status: u16, why: &str) -> Result<T, Refusal> {
        self.map_err(|error| Refusal::new(status, format!("{why}: {error:#}")))
    }
}

/// RFC 3261 8.2.6, with `received` and `rport` from RFC 3581.
fn response_to(request: &Message, flow: Flow, status: u16, tag: Option<&str>) -> Message {
    let mut vias = request.list("Via");
    let top = vias.next().map(|via| {
        let pieces = header::split(via, ';').map(|piece| match piece {
            "rport" => format!("rport={};", flow.peer.port()),
            other => format!("{other};"),
        });
        format!("{}received={}", pieces.collect::<String>(), flow.peer.ip())
    });
    let to = request.header("To").map(|to| match tag {
        Some(tag) if header::parameter(to, "tag").is_none() => format!("{to};tag={tag}"),
        _ => to.into(),
    });
    Message::response(status)
        .with_each("Via", top)
        .with_each("Via", vias)
        .copying(request, "From")
        .with_each("To", to)
        .copying(request, "Call-ID")
        .copying(request, "CSeq")
}
