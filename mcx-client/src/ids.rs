//! The identities of a mission critical user (TS 23.280 clause 8.1).

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::net::Host;

const MAX_TEXT_BYTES: usize = 255;

/// All but the `unreserved` characters of RFC 3261 clause 25.1, and the plus of a phone number.
pub(crate) const ESCAPED_IN_USER: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'+');

/// The name with which a user logs in at the identity management server.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct McId(Arc<str>);

/// The SIP URI by which an MCData server knows a user.
///
/// Equality ignores escaping and the case of the host.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct McdataId(UserUri);

/// The SIP URI of a role that a user can take on, such as the driver of one train.
///
/// Equality ignores escaping and the case of the host.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FunctionalAlias(UserUri);

/// Why a text is not an identity.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {kind}: {reason}")]
pub struct IdError {
    text: String,
    kind: &'static str,
    reason: &'static str,
}

impl McId {
    /// The MC ID as it was given.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for McId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let reason = match text {
            "" => "it is empty",
            _ if text.len() > MAX_TEXT_BYTES => "it is longer than 255 bytes",
            _ if text.contains(char::is_control) => "it contains a control character",
            _ if text.trim() != text => "it begins or ends with a space",
            _ => return Ok(Self(text.into())),
        };
        Err(IdError::new(text, "an MC ID", reason))
    }
}

macro_rules! user_uri {
    ($name:ident, $kind:literal) => {
        impl $name {
            /// Builds `sip:user@host`, escaping what needs it in `user`.
            pub fn from_parts(user: &str, host: &str) -> Result<Self, IdError> {
                let escaped = utf8_percent_encode(user, ESCAPED_IN_USER);
                format!("sip:{escaped}@{host}").parse()
            }

            /// The URI, escaped as it was given. It is safe between `<` and `>` in a SIP header.
            pub fn as_str(&self) -> &str {
                &self.0.text
            }

            /// The user part, with its escapes decoded.
            pub fn user(&self) -> &str {
                &self.0.user
            }

            /// The host part, in lower case.
            pub fn host(&self) -> &str {
                &self.0.host
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                UserUri::parse(text)
                    .map(Self)
                    .map_err(|reason| IdError::new(text, $kind, reason))
            }
        }
    };
}

user_uri!(McdataId, "an MCData ID");
user_uri!(FunctionalAlias, "a functional alias");

macro_rules! written_as_text {
    ($($name:ident),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

written_as_text!(McId, McdataId, FunctionalAlias);

impl IdError {
    fn new(text: &str, kind: &'static str, reason: &'static str) -> Self {
        let text = text.chars().take(80).collect();
        Self { text, kind, reason }
    }
}

/// Keeps the spelling beside the meaning, since a server may compare the URIs it issued as text.
#[derive(Clone)]
struct UserUri {
    text: Arc<str>,
    user: Arc<str>,
    host: Arc<str>,
}

impl UserUri {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (user, host) = text
            .split_once(':')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("sip"))
            .and_then(|(_, rest)| rest.split_once('@'))
            .ok_or("it must have the form sip:user@host")?;
        let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
        if is_bare_ipv6 || host.parse::<Host>().is_err() {
            return Err("only a domain name or an IP address may follow the @");
        }
        Ok(Self {
            text: text.into(),
            user: decode_user(user)?.into(),
            host: host.to_ascii_lowercase().into(),
        })
    }

    fn meaning(&self) -> (&str, &str) {
        (&self.user, &self.host)
    }
}

fn decode_user(escaped: &str) -> Result<String, &'static str> {
    // RFC 3261 clause 25.1, `user`
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.!~*'()&=+$,;?/%".contains(c);
    if !escaped.chars().all(is_allowed) {
        return Err("its user part has a character that must be percent-encoded");
    }
    let begins_with_hex = |rest: &str| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 2;
    if !escaped.split('%').skip(1).all(begins_with_hex) {
        return Err("a % must be followed by two hexadecimal digits");
    }
    let user = percent_decode_str(escaped)
        .decode_utf8()
        .map_err(|_| "its user part is not UTF-8")?;
    match &*user {
        "" => Err("its user part is empty"),
        _ if user.len() > MAX_TEXT_BYTES => Err("its user part is longer than 255 bytes"),
        _ if user.contains(char::is_control) => Err("its user part has a control character"),
        // XML 1.0 cannot carry these two, not even as character references.
        _ if user.contains(['\u{fffe}', '\u{ffff}']) => Err("its user part has a non-character"),
        _ => Ok(user.into_owned()),
    }
}

impl fmt::Debug for UserUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl PartialEq for UserUri {
    fn eq(&self, other: &Self) -> bool {
        self.meaning() == other.meaning()
    }
}

impl Eq for UserUri {}

impl PartialOrd for UserUri {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for UserUri {
    fn cmp(&self, other: &Self) -> Ordering {
        self.meaning().cmp(&other.meaning())
    }
}

impl Hash for UserUri {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.meaning().hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equality_ignores_escaping_and_host_case_but_the_spelling_is_kept() {
        let id = |text: &str| text.parse::<McdataId>().unwrap();
        let spelled = id("sip:%65tcs@HOME.example");
        assert_eq!(spelled, id("sip:etcs@home.example"));
        assert_ne!(spelled, id("sip:ETCS@home.example"));
        assert_eq!(spelled.as_str(), "sip:%65tcs@HOME.example");
        assert_eq!((spelled.user(), spelled.host()), ("etcs", "home.example"));
    }

    #[test]
    fn each_malformed_uri_is_refused_with_its_cause() {
        for (text, cause) in [
            ("etcs@home.example", "form sip:user@host"),
            ("sip:home.example", "form sip:user@host"),
            ("sip:@home.example", "empty"),
            ("sip:a b@home.example", "percent-encoded"),
            ("sip:a%4@home.example", "two hexadecimal"),
            ("sip:a%0d%0a@home.example", "control"),
            ("sip:a%ff@home.example", "UTF-8"),
            ("sip:a@", "follow the @"),
            ("sip:a@b@home.example", "follow the @"),
            ("sip:a@home.example>;x", "follow the @"),
            ("sip:a@fd00::1", "follow the @"),
        ] {
            let error = text.parse::<FunctionalAlias>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn an_mc_id_is_any_short_line_of_text() {
        assert_eq!("Zoë 1".parse::<McId>().unwrap().as_str(), "Zoë 1");
        for text in ["", " a", "a\nb", &"a".repeat(256)] {
            assert!(text.parse::<McId>().is_err(), "{text:?}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::tests::script::seeded())]

        #[test]
        fn any_user_text_survives_and_stays_inside_the_uri(user in "\\PC{1,60}") {
            let alias = FunctionalAlias::from_parts(&user, "home.example").unwrap();
            assert_eq!(alias.user(), user);
            assert!(!alias.as_str().contains(['<', '>', '"', ' ', ';', '?', '&', ',']));
            let json = serde_json::to_string(&alias).unwrap();
            assert_eq!(serde_json::from_str::<FunctionalAlias>(&json).unwrap(), alias);
        }
    }
}
