//! Where a server is, as a configuration writes it.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// A host and a port, written `sip.home.example:5060` or `[fd00::1]:5060`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// The server's name or address.
    pub host: Host,
    /// Its TCP or UDP port.
    pub port: u16,
}

/// A domain name or an IP address. It is displayed as in a URI, so IPv6 has brackets.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    /// A name, in lower case.
    Name(String),
    /// An address.
    Ip(IpAddr),
}

/// Why a text is not a host or an endpoint.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {reason}")]
pub struct EndpointError {
    text: String,
    reason: &'static str,
}

impl Endpoint {
    /// Like `parse`, but the text may leave the port out.
    pub fn parse_with_default_port(text: &str, port: u16) -> Result<Self, EndpointError> {
        match text.parse() {
            Ok(host) => Ok(Self { host, port }),
            Err(_) if text.contains(':') => text.parse(),
            Err(error) => Err(error),
        }
    }
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let (host, port) = text
            .rsplit_once(':')
            .filter(|(host, _)| !host.contains(':') || host.ends_with(']'))
            .ok_or_else(|| EndpointError::new(text, "must be written HOST:PORT or [IPv6]:PORT"))?;
        let port = port
            .parse()
            .ok()
            .filter(|port| *port != 0)
            .ok_or_else(|| EndpointError::new(text, "needs a port from 1 to 65535"))?;
        let host = host.parse()?;
        Ok(Self { host, port })
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: Host::Ip(address.ip()),
            port: address.port(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl FromStr for Host {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let in_brackets = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
        if let Some(Ok(address)) = in_brackets.map(str::parse::<Ipv6Addr>) {
            Ok(Self::Ip(address.into()))
        } else if let Ok(address) = text.parse() {
            Ok(Self::Ip(address))
        } else if is_domain_name(text) {
            Ok(Self::Name(text.to_ascii_lowercase()))
        } else {
            let reason = "is neither a domain name nor an IP address";
            Err(EndpointError::new(text, reason))
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ip(IpAddr::V4(address)) => address.fmt(f),
            Self::Ip(IpAddr::V6(address)) => write!(f, "[{address}]"),
        }
    }
}

impl EndpointError {
    fn new(text: &str, reason: &'static str) -> Self {
        let text = text.chars().take(80).collect();
        Self { text, reason }
    }
}

fn is_domain_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.trim_matches('-') == label
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    // A last label of digits alone is a mistyped IPv4 address.
    let is_numeric = |label: &str| label.bytes().all(|b| b.is_ascii_digit());
    text.len() <= 253
        && text.split('.').all(is_label)
        && !text.rsplit('.').next().is_some_and(is_numeric)
}
