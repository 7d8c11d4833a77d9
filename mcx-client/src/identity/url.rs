//! The `https` URLs of an IdMS. No other scheme can be expressed, so nothing goes out in the clear.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::error::{IdentityError, quoted};
use crate::net::Endpoint;

const HTTPS_PORT: u16 = 443;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Url {
    pub origin: Endpoint,
    pub path: String,
    query: Option<String>,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, IdentityError> {
        let malformed = |why: &str| {
            let shown = quoted(without_parameters(split_query(text).0));
            IdentityError::invalid(format!("{shown} {why}"))
        };
        let (_, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("https"))
            .ok_or_else(|| malformed("is not an https URL"))?;
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err(IdentityError::invalid(
                "a URL may not hold a user or password",
            ));
        }
        let origin = Endpoint::parse_with_default_port(authority, HTTPS_PORT)
            .map_err(|_| malformed("has no valid host and port"))?;
        let (path, query) = split_query(target);
        Ok(Self::new(origin, path, query))
    }

    /// Resolves a redirect or a form's action (RFC 3986 clause 5.2).
    pub fn join(&self, reference: &str) -> Result<Self, IdentityError> {
        let reference = reference.trim();
        let (path, query) = split_query(reference);
        let origin = self.origin.clone();
        if path.starts_with("//") {
            Self::parse(&format!("https:{reference}"))
        } else if path
            .split('/')
            .next()
            .is_some_and(|first| first.contains(':'))
        {
            Self::parse(reference)
        } else if path.is_empty() {
            Ok(Self::new(
                origin,
                &self.path,
                query.or(self.query.as_deref()),
            ))
        } else if path.starts_with('/') {
            Ok(Self::new(origin, path, query))
        } else {
            Ok(Self::new(
                origin,
                &format!("{}/{path}", self.directory()),
                query,
            ))
        }
    }

    pub fn with_parameters(&self, encoded: &str) -> Self {
        let query = Some(match &self.query {
            Some(own) => format!("{own}&{encoded}"),
            None => encoded.to_owned(),
        });
        Self {
            query,
            ..self.clone()
        }
    }

    /// The path up to its last slash.
    pub fn directory(&self) -> &str {
        self.path
            .rsplit_once('/')
            .map_or("", |(directory, _)| directory)
    }

    pub fn authority(&self) -> String {
        match self.origin.port {
            HTTPS_PORT => self.origin.host.to_string(),
            _ => self.origin.to_string(),
        }
    }

    pub fn request_target(&self) -> String {
        match &self.query {
            Some(query) => format!("{}?{query}", self.path),
            None => self.path.clone(),
        }
    }

    fn new(origin: Endpoint, path: &str, query: Option<&str>) -> Self {
        let escape = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
        Self {
            origin,
            path: escape(&without_dot_segments(path)),
            query: query.map(escape),
        }
    }
}

/// Leaves out the query and the parameters of the path, which may hold a code or a session's key.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = without_parameters(&self.path);
        write!(f, "https://{}{path:.200}", self.authority())
    }
}

/// What precedes the query, and the query. A fragment is dropped.
pub(super) fn split_query(url: &str) -> (&str, Option<&str>) {
    let url = url.split_once('#').map_or(url, |(before, _)| before);
    url.split_once('?')
        .map_or((url, None), |(before, query)| (before, Some(query)))
}

pub(super) fn encode_form(fields: &[(impl AsRef<str>, impl AsRef<str>)]) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish()
}

fn without_parameters(path: &str) -> &str {
    path.split_once(';').map_or(path, |(before, _)| before)
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_key_in_the_path_is_sent_but_not_shown() {
        let url = Url::parse("https://a/login;jsessionid=KEY?code=KEY").unwrap();
        assert_eq!(url.request_target(), "/login;jsessionid=KEY?code=KEY");
        assert_eq!(url.to_string(), "https://a/login");
        let error = url.join("http://a/in;jsessionid=KEY").err().unwrap();
        assert_eq!(error.to_string(), "\"http://a/in\" is not an https URL");
    }

    #[test]
    fn references_resolve_as_in_rfc_3986() {
        let base = Url::parse("https://a/b/c/d;p?q").unwrap();
        for (reference, expected) in [
            ("g", "a/b/c/g"),
            ("/g", "a/g"),
            ("//g", "g/"),
            ("?y", "a/b/c/d;p?y"),
            ("", "a/b/c/d;p?q"),
            ("#s", "a/b/c/d;p?q"),
            ("..", "a/b/"),
            ("../../../g", "a/g"),
            ("g?to=https://x/../y", "a/b/c/g?to=https://x/../y"),
            ("HTTPS://[fd00::1]:8443?a b", "[fd00::1]:8443/?a%20b"),
            ("https://A:443/x", "a/x"),
        ] {
            let url = base.join(reference).unwrap();
            assert_eq!(url.authority() + &url.request_target(), expected);
        }
        for reference in [
            "http://a/",
            "javascript:go()",
            "https://a@b/",
            "https://a\\.b/",
        ] {
            assert!(base.join(reference).is_err(), "{reference}");
        }
    }
}
