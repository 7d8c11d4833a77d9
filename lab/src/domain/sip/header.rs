//! The grammar inside header values (RFC 3261 25.1).

use std::fmt::{self, Display};
use std::net::Ipv6Addr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Serialize, Serializer};

const ESCAPED_IN_USER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The identity in a SIP URI: escaping, host case, port and parameters make no difference.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uri {
    pub user: String,
    pub host: String,
}

impl Uri {
    pub fn new(user: &str, host: &str) -> Self {
        Self {
            user: user.into(),
            host: host.to_ascii_lowercase(),
        }
    }
}

impl FromStr for Uri {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_sip = |scheme: &str| matches!(&*scheme.to_ascii_lowercase(), "sip" | "sips");
        let rest = text.split_once(':').filter(|(scheme, _)| is_sip(scheme));
        let (_, rest) = rest.with_context(|| format!("{text} is not a SIP URI"))?;
        let (user, rest) = rest.split_once('@').unwrap_or(("", rest));
        let plain =
            |byte: u8| byte.is_ascii_alphanumeric() || b"-_.!~*'()&=+$,;?/%".contains(&byte);
        let escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        ensure!(
            user.bytes().all(plain) && user.split('%').skip(1).all(escape),
            "the user part of {text} is not escaped properly"
        );
        let host = host_of(rest.split([';', '?']).next().unwrap_or(rest))?;
        Ok(Self::new(&percent_decode_str(user).decode_utf8()?, host))
    }
}

impl Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = utf8_percent_encode(&self.user, ESCAPED_IN_USER);
        let at = if self.user.is_empty() { "" } else { "@" };
        write!(f, "sip:{user}{at}{}", self.host)
    }
}

impl Serialize for Uri {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The host of `host[:port]`. An IPv6 address keeps its brackets.
pub fn host_of(text: &str) -> Result<&str> {
    let host = match text.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() => host,
        _ => text,
    };
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
    let valid = match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(in_name),
    };
    ensure!(valid, "{text} is not a host and port");
    Ok(host)
}

/// Splits at each `separator` that is outside quotes and angle brackets.
pub fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let is_separator = move |c| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            '<' if !quoted => bracketed = true,
            '>' if !quoted => bracketed = false,
            _ => return c == separator && !quoted && !bracketed,
        }
        false
    };
    text.split(is_separator).map(str::trim)
}

/// A header value without its parameters.
pub fn bare(value: &str) -> &str {
    split(value, ';').next().unwrap_or(value)
}

/// The URI of a From, To, Contact or Route value.
pub fn uri_of(value: &str) -> &str {
    let address = bare(value);
    let bracketed = address.strip_suffix('>').and_then(|a| a.rsplit_once('<'));
    bracketed.map_or(address, |(_, uri)| uri)
}

/// A parameter's value without quotes; empty for a flag.
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    find_pair(split(value, ';').skip(1), name)
}

pub fn find_pair<'a>(pairs: impl IntoIterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    pairs.into_iter().find_map(|pair| {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let found = key.trim().eq_ignore_ascii_case(name);
        found.then(|| value.trim().trim_matches('"'))
    })
}

pub fn is_token(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte);
    !text.is_empty() && text.bytes().all(allowed)
}

/// Any text as a quoted string of bounded length.
pub fn quote(text: &str) -> String {
    let text: String = text.chars().filter(|c| !c.is_control()).take(300).collect();
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}
