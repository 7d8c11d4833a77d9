//! Bodies of several parts (RFC 2046 5.1, RFC 5621).

use super::message::{Body, Headers, Message, head_length};
use super::{header, random_token};

const MAX_NESTING: usize = 4;

/// Joins bodies under a boundary that none of them can foresee.
pub fn join(parts: impl IntoIterator<Item = (Body, Option<&'static str>)>) -> Body {
    let boundary = random_token();
    let mut content = String::new();
    for (part, disposition) in parts {
        content += &format!("--{boundary}\r\nContent-Type: {}\r\n", part.content_type);
        if let Some(disposition) = disposition {
            content += &format!("Content-Disposition: {disposition}\r\n");
        }
        content += &format!("\r\n{}\r\n", part.content);
    }
    content += &format!("--{boundary}--\r\n");
    Body {
        content_type: format!("multipart/mixed;boundary={boundary}"),
        content,
    }
}

/// The first content of this media type, whether it is the whole body or a part of it.
pub fn find<'a>(message: &'a Message, media_type: &str) -> Option<&'a [u8]> {
    let found = search(&message.headers, &message.body, media_type, MAX_NESTING);
    found.filter(|content| !content.is_empty())
}

/// The fields and the content of each part; `None` if the body is not multipart.
pub fn split<'a>(headers: &Headers, body: &'a [u8]) -> Option<Vec<(Headers, &'a [u8])>> {
    let content_type = headers.get("Content-Type")?;
    if !header::media_type(content_type).starts_with("multipart/") {
        return None;
    }
    let boundary = header::unquote(header::parameter(content_type, "boundary")?);
    let parts = parts(body, &boundary).into_iter().filter_map(|part| {
        let (head, content) = part.split_at(head_length(part)?);
        let headers = Headers::parse(String::from_utf8_lossy(head).lines());
        Some((headers, content))
    });
    Some(parts.collect())
}

fn search<'a>(headers: &Headers, body: &'a [u8], wanted: &str, depth: usize) -> Option<&'a [u8]> {
    if header::media_type(headers.get("Content-Type")?).eq_ignore_ascii_case(wanted) {
        return Some(body);
    }
    let depth = depth.checked_sub(1)?;
    (split(headers, body)?.into_iter())
        .find_map(|(headers, content)| search(&headers, content, wanted, depth))
}

fn parts<'a>(body: &'a [u8], boundary: &str) -> Vec<&'a [u8]> {
    let mut parts = Vec::new();
    let (mut start, mut at) = (None, 0);
    for line in body.split_inclusive(|byte| *byte == b'\n') {
        let suffix = line
            .strip_prefix(b"--")
            .and_then(|rest| rest.strip_prefix(boundary.as_bytes()));
        if let Some(suffix @ (b"" | b"--")) = suffix.map(<[u8]>::trim_ascii_end) {
            if let Some(start) = start {
                // The line end before a boundary belongs to the boundary.
                let part = &body[start..at];
                parts.push(
                    part.strip_suffix(b"\r\n")
                        .or(part.strip_suffix(b"\n"))
                        .unwrap_or(part),
                );
            }
            if !suffix.is_empty() {
                return parts;
            }
            start = Some(at + line.len());
        }
        at += line.len();
    }
    parts.extend(start.map(|start| &body[start..]));
    parts
}
