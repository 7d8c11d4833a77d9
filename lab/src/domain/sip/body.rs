//! Message bodies, single or multipart (RFC 2046 5.1, RFC 5621).

use anyhow::{Context, Result, bail, ensure};

use super::header;
use super::message::{Message, parse_headers};
use crate::domain::unique;

pub struct Part<'a> {
    content_type: String,
    pub disposition: Option<String>,
    pub text: &'a str,
}

pub struct Parts<'a>(Vec<Part<'a>>);

impl<'a> Parts<'a> {
    pub fn of(message: &'a Message) -> Result<Self> {
        if message.body.is_empty() {
            return Ok(Self(Vec::new()));
        }
        let content_type = message.header("Content-Type");
        let content_type = content_type.context("the body has no Content-Type")?;
        if !header::bare(content_type).eq_ignore_ascii_case("multipart/mixed") {
            return Ok(Self(vec![Part {
                content_type: header::bare(content_type).into(),
                disposition: message.header("Content-Disposition").map(Into::into),
                text: &message.body,
            }]));
        }
        let boundary = header::parameter(content_type, "boundary");
        let boundary = boundary.context("multipart/mixed has no boundary")?;
        let delimiter = format!("\r\n--{boundary}");
        let opened = message.body.strip_prefix(&delimiter[2..]);
        let opened = opened.or_else(|| Some(message.body.split_once(&delimiter)?.1));
        let opened = opened.context("the boundary is not in the body")?;
        let mut parts = Vec::new();
        for piece in opened.split(&delimiter) {
            if piece.starts_with("--") {
                return Ok(Self(parts));
            }
            parts.push(Part::parse(piece)?);
        }
        bail!("the multipart body has no closing boundary")
    }

    pub fn find(&self, content_type: &str) -> Option<&Part<'a>> {
        let wanted = |part: &&Part| part.content_type.eq_ignore_ascii_case(content_type);
        self.0.iter().find(wanted)
    }
}

impl<'a> Part<'a> {
    fn parse(piece: &'a str) -> Result<Self> {
        let (padding, rest) = piece.split_once("\r\n").unwrap_or((piece, ""));
        ensure!(padding.trim().is_empty(), "text follows a boundary");
        let (head, text) = rest
            .split_once("\r\n\r\n")
            .context("a body part has no empty line after its headers")?;
        let headers = parse_headers(head)?;
        let get = |name: &str| {
            let found = headers.iter().find(|(n, _)| n.eq_ignore_ascii_case(name));
            found.map(|(_, value)| header::bare(value).to_owned())
        };
        Ok(Self {
            content_type: get("Content-Type").context("a body part has no Content-Type")?,
            disposition: get("Content-Disposition"),
            text,
        })
    }
}

impl Message {
    /// Sets a multipart body. A part's content type may be followed by further header lines.
    pub fn with_parts(self, parts: &[(&str, &str)]) -> Self {
        let boundary = unique();
        let mut body = String::new();
        for (content_type, text) in parts {
            body += &format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n{text}\r\n");
        }
        body += &format!("--{boundary}--\r\n");
        self.with_body(&format!("multipart/mixed;boundary={boundary}"), body)
    }
}
