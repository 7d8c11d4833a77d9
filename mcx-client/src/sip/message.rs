//! SIP messages (RFC 3261 clause 7): read liberally, written strictly.

use std::fmt::{self, Write};

use super::header;

/// The most that one message may take, head and body together.
pub const MAX_MESSAGE: usize = 64 * 1024;

/// A request or a response. It has no `Debug`, because bodies carry tokens.
#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub start: StartLine,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StartLine {
    Request { method: String, uri: String },
    Response { status: u16, reason: String },
}

/// Header fields in their order, with compact names written out.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers(Vec<(String, String)>);

/// A body with its media type.
#[derive(Clone)]
pub struct Body {
    pub content_type: String,
    pub content: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the header does not end")]
    Unterminated,
    #[error("the first line is neither a request nor a response")]
    StartLine,
    #[error("Content-Length is not one number")]
    ContentLength,
    #[error("the body is shorter than Content-Length")]
    Truncated,
    #[error("the message exceeds the limit of 64 KiB")]
    TooLarge,
}

impl Message {
    pub fn request(method: &str, uri: &str) -> Self {
        Self::new(StartLine::Request {
            method: method.into(),
            uri: uri.into(),
        })
    }

    /// A response with the fields that RFC 3261 8.2.6.2 copies. `tag` goes into a To that has none.
    pub fn response(request: &Message, status: u16, tag: &str) -> Self {
        let reason = reason_phrase(status).into();
        let mut response = Self::new(StartLine::Response { status, reason });
        response.headers.copy(&request.headers, "Via");
        response.headers.copy(&request.headers, "From");
        let to = request.headers.get("To").unwrap_or_default();
        if status == 100 || request.tag("To").is_some() {
            response.headers.push("To", to);
        } else {
            response.headers.push("To", format_args!("{to};tag={tag}"));
        }
        response.headers.copy(&request.headers, "Call-ID");
        response.headers.copy(&request.headers, "CSeq");
        response
    }

    /// Reads the one message of a datagram.
    pub fn parse(datagram: &[u8]) -> Result<Self, Malformed> {
        let datagram = datagram.trim_ascii_start();
        let body_start = head_length(datagram).ok_or(Malformed::Unterminated)?;
        let (head, rest) = datagram.split_at(body_start);
        let (start, headers) = parse_head(head);
        let length = headers.content_length()?.unwrap_or(rest.len());
        let body = rest.get(..length).ok_or(Malformed::Truncated)?.to_vec();
        Ok(Self {
            start: start?,
            headers,
            body,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut head = match &self.start {
            StartLine::Request { method, uri } => format!("{method} {uri} SIP/2.0\r\n"),
            StartLine::Response { status, reason } => format!("SIP/2.0 {status} {reason}\r\n"),
        };
        for (name, value) in &self.headers.0 {
            if !name.eq_ignore_ascii_case("Content-Length") {
                head.extend([name, ": ", value, "\r\n"]);
            }
        }
        let _ = write!(head, "Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }

    pub fn with(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn with_body(mut self, body: Body) -> Self {
        self.body = body.content.into_bytes();
        self.with("Content-Type", body.content_type)
    }

    /// The method of a request, or of the request that a response answers.
    pub fn method(&self) -> &str {
        match &self.start {
            StartLine::Request { method, .. } => method,
            StartLine::Response { .. } => self.cseq().map_or("", |(_, method)| method),
        }
    }

    /// The Request-URI; empty for a response.
    pub fn uri(&self) -> &str {
        match &self.start {
            StartLine::Request { uri, .. } => uri,
            StartLine::Response { .. } => "",
        }
    }

    pub fn status(&self) -> Option<u16> {
        match self.start {
            StartLine::Request { .. } => None,
            StartLine::Response { status, .. } => Some(status),
        }
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..300))
    }

    pub fn call_id(&self) -> &str {
        self.headers.get("Call-ID").unwrap_or_default()
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let mut words = self.headers.get("CSeq")?.split_whitespace();
        Some((words.next()?.parse().ok()?, words.next()?))
    }

    /// The tag of From or To.
    pub fn tag(&self, name: &str) -> Option<&str> {
        header::parameter(self.headers.get(name)?, "tag")
    }

    pub fn branch(&self) -> Option<&str> {
        header::parameter(self.headers.list("Via").next()?, "branch")
    }

    /// The three-digit code in the text of an MCData warning (TS 24.282 4.9).
    pub fn warning_code(&self) -> Option<u16> {
        self.warnings().find_map(|text| {
            let code = text.split_whitespace().next()?;
            code.parse().ok().filter(|_| code.len() == 3)
        })
    }

    /// A response in words fit for a log, such as `403 Forbidden (145 unable to …)`.
    pub fn summary(&self) -> String {
        let summary = match (&self.start, self.warnings().next()) {
            (StartLine::Request { method, .. }, _) => method.clone(),
            (StartLine::Response { status, reason }, None) => format!("{status} {reason}"),
            (StartLine::Response { status, reason }, Some(warning)) => {
                format!("{status} {reason} ({warning})")
            }
        };
        header::printable(&header::without_codes(&summary))
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let warnings = self.headers.list("Warning");
        warnings.filter_map(|warning| Some(header::unquote(&warning[warning.find('"')?..])))
    }

    fn new(start: StartLine) -> Self {
        Self {
            start,
            headers: Headers::default(),
            body: Vec::new(),
        }
    }
}

impl Headers {
    /// Reads field lines up to the first empty one. Lines that are no field are passed over.
    pub fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> Self {
        let mut fields: Vec<(String, String)> = Vec::new();
        for line in lines.take_while(|line| !line.is_empty()) {
            if line.starts_with([' ', '\t']) {
                if let Some((_, value)) = fields.last_mut() {
                    value.extend((!value.is_empty()).then_some(' '));
                    value.push_str(line.trim_ascii());
                }
            } else if let Some((name, value)) = line.split_once(':') {
                fields.push((
                    long_name(name.trim_ascii()).into(),
                    value.trim_ascii().into(),
                ));
            }
        }
        Self(fields)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        (self.0.iter()).map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The value of each field of this name.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self
            .0
            .iter()
            .filter(move |(field, _)| field.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str())
    }

    /// The items of a comma-separated list, which may be spread over several fields.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| header::split(value, b','))
    }

    pub fn lists(&self, name: &str, item: &str) -> bool {
        self.list(name)
            .any(|listed| listed.eq_ignore_ascii_case(item))
    }

    /// The number with which a value such as Expires or Retry-After starts.
    pub fn seconds(&self, name: &str) -> Option<u32> {
        header::seconds(self.get(name)?)
    }

    /// Adds a field. Control characters become spaces, so no value can start another line.
    pub fn push(&mut self, name: &str, value: impl fmt::Display) {
        self.0.push((
            name.into(),
            value.to_string().replace(char::is_control, " "),
        ));
    }

    pub fn copy(&mut self, from: &Headers, name: &str) {
        from.all(name).for_each(|value| self.push(name, value));
    }

    /// Puts one field of this name on top, in place of any others.
    pub fn set_first(&mut self, name: &str, value: impl fmt::Display) {
        self.0
            .retain(|(field, _)| !field.eq_ignore_ascii_case(name));
        self.push(name, value);
        self.0.rotate_right(1);
    }

    pub(super) fn content_length(&self) -> Result<Option<usize>, Malformed> {
        let mut lengths = self.all("Content-Length").map(|text| text.parse().ok());
        match lengths.next() {
            None => Ok(None),
            Some(Some(first)) if lengths.all(|other| other == Some(first)) => Ok(Some(first)),
            Some(_) => Err(Malformed::ContentLength),
        }
    }
}

/// The length of a head with its closing empty line. Lines may end in CRLF or LF.
pub(super) fn head_length(bytes: &[u8]) -> Option<usize> {
    (0..bytes.len()).find_map(|at| match bytes[at..] {
        [b'\n', b'\n', ..] => Some(at + 2),
        [b'\n', b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

/// The fields are returned even after a bad first line: a stream needs their Content-Length.
pub(super) fn parse_head(head: &[u8]) -> (Result<StartLine, Malformed>, Headers) {
    let head = String::from_utf8_lossy(head);
    let mut lines = head.lines();
    let start = lines.next().and_then(parse_start_line);
    (start.ok_or(Malformed::StartLine), Headers::parse(lines))
}

fn parse_start_line(line: &str) -> Option<StartLine> {
    let is_version = |word: &str| word.eq_ignore_ascii_case("SIP/2.0");
    let mut words = line.split_ascii_whitespace();
    let (first, second) = (words.next()?, words.next()?);
    if is_version(first) {
        let status = second
            .parse()
            .ok()
            .filter(|status| (100..700).contains(status))?;
        let reason = words.collect::<Vec<_>>().join(" ");
        return Some(StartLine::Response { status, reason });
    }
    let is_request = is_version(words.next()?) && words.next().is_none();
    is_request.then(|| StartLine::Request {
        method: first.into(),
        uri: second.into(),
    })
}

fn long_name(name: &str) -> &str {
    let [letter] = name.as_bytes() else {
        return name;
    };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'e' => "Content-Encoding",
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
        200 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        491 => "Request Pending",
        500 => "Server Internal Error",
        503 => "Service Unavailable",
        513 => "Message Too Large",
        603 => "Decline",
        _ => "Status",
    }
}
