//! Reads and writes SIP messages (RFC 3261 7).

use std::fmt::{self, Display, Write};

use anyhow::{Context, Result, bail, ensure};

use super::header;

pub const MAX_SIZE: usize = 64 * 1024;

#[derive(Clone)]
pub struct Message {
    pub start: Start,
    headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Clone)]
pub enum Start {
    Request { method: String, uri: String },
    Response { status: u16 },
}

impl Message {
    pub fn request(method: &str, uri: impl Display) -> Self {
        Self::new(Start::Request {
            method: method.into(),
            uri: uri.to_string(),
        })
    }

    pub fn response(status: u16) -> Self {
        Self::new(Start::Response { status })
    }

    /// The first message of `bytes` and its length, or `None` while it is incomplete.
    /// Only a datagram may leave out Content-Length (18.3).
    pub fn parse(bytes: &[u8], datagram: bool) -> Result<Option<(Self, usize)>> {
        let Some(end) = bytes.windows(4).position(|four| four == b"\r\n\r\n") else {
            ensure!(bytes.len() <= MAX_SIZE, "the message is over 64 KiB");
            return Ok(None);
        };
        let head = str::from_utf8(&bytes[..end]).context("the headers are not UTF-8")?;
        let (first, rest) = head.split_once("\r\n").context("there are no headers")?;
        let mut message = Self::new(Start::parse(first)?);
        message.headers = parse_headers(rest)?;
        let rest = &bytes[end + 4..];
        let length = match message.header("Content-Length") {
            Some(length) => length.parse().context("Content-Length is not a number")?,
            None if datagram => rest.len(),
            None => bail!("Content-Length is missing"),
        };
        let total = length.saturating_add(end + 4);
        ensure!(total <= MAX_SIZE, "the message is over 64 KiB");
        let Some(body) = rest.get(..length) else {
            return Ok(None);
        };
        message.body = String::from_utf8(body.to_vec()).context("the body is not UTF-8")?;
        message.remove("Content-Length");
        Ok(Some((message, total)))
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn with_each(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        let add = |message: Self, value| message.with(name, value);
        values.into_iter().fold(self, add)
    }

    /// Adds every `name` header of `other`.
    pub fn copying(self, other: &Self, name: &str) -> Self {
        self.with_each(name, other.headers(name))
    }

    pub fn with_body(mut self, content_type: &str, body: impl Into<String>) -> Self {
        self.body = body.into();
        self.with("Content-Type", content_type)
    }

    /// Makes `value` the only `name` header, and the first of all.
    pub fn set_first(&mut self, name: &str, value: String) {
        self.remove(name);
        self.headers.insert(0, (name.into(), value));
    }

    pub fn remove(&mut self, name: &str) {
        self.headers
            .retain(|(key, _)| !key.eq_ignore_ascii_case(name));
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    pub fn headers<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers
            .iter()
            .filter(move |(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// The comma-separated values of every `name` header.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers(name).flat_map(|line| header::split(line, ','))
    }

    pub fn status(&self) -> Option<u16> {
        match self.start {
            Start::Response { status } => Some(status),
            Start::Request { .. } => None,
        }
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        let number = number.parse().ok().filter(|number| *number < 1 << 31)?;
        Some((number, method.trim()))
    }

    pub fn branch(&self) -> Option<&str> {
        header::parameter(self.list("Via").next()?, "branch")
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = match &self.start {
            Start::Request { .. } => format!("{} SIP/2.0\r\n", self.start),
            Start::Response { .. } => format!("SIP/2.0 {}\r\n", self.start),
        };
        for (name, value) in &self.headers {
            text.extend([name, ": ", value, "\r\n"]);
        }
        let _ = write!(text, "Content-Length: {}\r\n\r\n", self.body.len());
        text.push_str(&self.body);
        text.into_bytes()
    }

    fn new(start: Start) -> Self {
        Self {
            start,
            headers: Vec::new(),
            body: String::new(),
        }
    }
}

/// One line for the log. Bodies and credentials stay out of it.
impl Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.start)?;
        if let Some(from) = self.header("From") {
            write!(f, " | From: {}", header::uri_of(from))?;
        }
        for name in ["CSeq", "Call-ID", "Event", "Expires", "Reason", "Warning"] {
            if let Some(value) = self.header(name) {
                write!(f, " | {name}: {value}")?;
            }
        }
        Ok(())
    }
}

impl Start {
    fn parse(line: &str) -> Result<Self> {
        ensure!(
            !line.contains(char::is_control),
            "the first line has a control character"
        );
        match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["SIP/2.0", status, _] => match status.parse() {
                Ok(status @ 100..700) => Ok(Self::Response { status }),
                _ => bail!("the status code is not between 100 and 699"),
            },
            [method, uri, "SIP/2.0"] if header::is_token(method) => Ok(Self::Request {
                method: method.into(),
                uri: uri.into(),
            }),
            _ => bail!("the first line is neither a SIP request nor a response"),
        }
    }
}

impl Display for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request { method, uri } => write!(f, "{method} {uri}"),
            Self::Response { status } => write!(f, "{status} {}", reason_phrase(*status)),
        }
    }
}

/// Unfolds continuation lines and expands compact names.
pub fn parse_headers(text: &str) -> Result<Vec<(String, String)>> {
    let mut headers: Vec<(String, String)> = Vec::new();
    for line in text.split("\r\n") {
        ensure!(
            !line.contains(|c: char| c.is_ascii_control() && c != '\t'),
            "a header has a control character, or a line does not end in CRLF"
        );
        if line.starts_with([' ', '\t']) {
            let (_, value) = headers.last_mut().context("the first header is indented")?;
            *value = format!("{value} {}", line.trim()).trim().into();
        } else {
            let (name, value) = line.split_once(':').context("a header has no colon")?;
            let name = name.trim_end();
            ensure!(header::is_token(name), "a header's name is not a token");
            headers.push((long_name(name).into(), value.trim().into()));
        }
    }
    Ok(headers)
}

fn long_name(name: &str) -> &str {
    let [letter] = name.as_bytes() else {
        return name;
    };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'c' => "Content-Type",
        b'f' => "From",
        b'i' => "Call-ID",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b't' => "To",
        b'v' => "Via",
        b'x' => "Session-Expires",
        _ => name,
    }
}

fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        200 => "OK",
        300 => "Multiple Choices",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        513 => "Message Too Large",
        603 => "Decline",
        _ => "Other",
    }
}
