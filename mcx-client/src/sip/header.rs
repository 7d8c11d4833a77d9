//! The grammar inside header values: lists, parameters, addresses and quoted strings.

use std::net::SocketAddr;

use percent_encoding::percent_decode_str;

/// Splits at each `separator` that is outside quotes and angle brackets. Items are trimmed and never empty.
pub fn split(value: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_bare(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    })
    .filter(|item| !item.is_empty())
}

/// The value before its parameters.
pub fn bare(value: &str) -> &str {
    split(value, b';').next().unwrap_or_default()
}

/// The type and subtype in a Content-Type, in lower case and without white space.
pub fn media_type(value: &str) -> String {
    let words: String = bare(value).split_ascii_whitespace().collect();
    words.to_ascii_lowercase()
}

/// A header parameter, still quoted if it was; empty if it has no value.
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    find_named(split(value, b';').skip(1), name)
}

/// The value of the `name=value` item of this name.
pub fn find_named<'a>(items: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    items
        .map(|item| item.split_once('=').unwrap_or((item, "")))
        .find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim_ascii())
}

/// The URI of an address such as `"Name" <sip:a@b;lr>;tag=1`, if it is fit for a request line.
pub fn uri(address: &str) -> Option<&str> {
    let address = bare(address);
    let uri = match find_bare(address, b'<') {
        Some(open) => address[open + 1..].split_once('>')?.0.trim_ascii(),
        None => address,
    };
    is_uri(uri).then_some(uri)
}

/// Whether the text has a scheme, and nothing that would end a URI in a message.
pub fn is_uri(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_graphic() && !b"<>\"".contains(&byte);
    text.contains(':') && text.bytes().all(allowed)
}

/// Whether two URIs name one user at one address and port, however each is spelt
/// (RFC 3261 19.1.4, RFC 5954 4.2).
pub fn is_same_contact(one: &str, other: &str) -> bool {
    let meaning = |uri: &str| {
        let (user, host) = uri.split_once('@')?;
        let user = percent_decode_str(user).decode_utf8_lossy();
        let address: SocketAddr = bare(host).parse().ok()?;
        Some((user.to_ascii_lowercase(), address))
    };
    meaning(one).is_some_and(|one| Some(one) == meaning(other))
}

/// The number with which `value` starts; one that is too large is the largest (RFC 3261 20.19).
pub fn seconds(value: &str) -> Option<u32> {
    let digits = value.split(|c: char| !c.is_ascii_digit()).next()?;
    (!digits.is_empty()).then(|| digits.parse().unwrap_or(u32::MAX))
}

pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// The content of a quoted string. Anything else is returned as it is.
pub fn unquote(text: &str) -> String {
    let Some(quoted) = text.strip_prefix('"') else {
        return text.into();
    };
    let mut content = String::new();
    let mut characters = quoted.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => content.extend(characters.next()),
            _ => content.push(character),
        }
    }
    content
}

/// Somebody else's words, cut to fit one line of a log or a header.
pub fn printable(text: &str) -> String {
    let characters = text.chars().take(300);
    characters
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// Somebody else's words without those long enough to be a digest response or part of a token,
/// which a server may repeat in its refusal.
pub fn without_codes(text: &str) -> String {
    let is_code = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let words = text.split_inclusive(|c| !is_code(c)).map(|piece| {
        let word = piece.trim_end_matches(|c| !is_code(c));
        match word.len() < 32 {
            true => piece.to_owned(),
            false => ["removed", &piece[word.len()..]].concat(),
        }
    });
    words.collect()
}

fn find_bare(text: &str, wanted: u8) -> Option<usize> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    text.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            _ if quoted => {}
            _ if bracketed => bracketed = byte != b'>',
            _ if byte == wanted => return true,
            _ => bracketed = byte == b'<',
        }
        false
    })
}
