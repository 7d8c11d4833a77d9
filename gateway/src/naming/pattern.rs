//! Patterns in which `*` stands for any text.

use std::{fmt, str::FromStr};

use mcx_client::FunctionalAlias;

use super::{ANY_DOMAIN, Invalid, split_name};

/// A pattern over plain text. Letter case counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(String);

/// A pattern over aliases or MCData IDs. Its user part and its domain are matched apart, so
/// that an `@` inside a user part cannot pose as a domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AliasPattern {
    user: Glob,
    host: Option<Glob>,
}

impl Glob {
    pub fn matches(&self, text: &str) -> bool {
        let mut parts = self.0.split('*');
        let Some(rest) = text.strip_prefix(parts.next().unwrap_or_default()) else {
            return false;
        };
        let Some(last) = parts.next_back() else {
            return rest.is_empty();
        };
        parts
            .try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
            .is_some_and(|rest| rest.ends_with(last))
    }

    /// The one text that it matches, if it has no `*`.
    pub fn literal(&self) -> Option<&str> {
        (!self.0.contains('*')).then_some(&self.0)
    }
}

impl FromStr for Glob {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.is_empty() || text.contains(char::is_control) {
            return Err(Invalid::because("it is empty or has a control character"));
        }
        if text.contains(['{', '}']) {
            return Err(Invalid::because("a pattern takes * but no {placeholder}"));
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl AliasPattern {
    /// A pattern that names no domain matches in every domain.
    pub fn matches(&self, alias: &FunctionalAlias) -> bool {
        self.matches_parts(alias.user(), alias.host())
    }

    /// A pattern that names no domain matches only in `sip_domain`.
    pub fn matches_in(&self, alias: &FunctionalAlias, sip_domain: &str) -> bool {
        self.matches(alias) && (self.host.is_some() || alias.host() == sip_domain)
    }

    /// The one alias that it matches in `sip_domain`, if it has no `*`.
    pub fn literal(&self, sip_domain: &str) -> Option<FunctionalAlias> {
        let host = self.host.as_ref().map_or(Some(sip_domain), Glob::literal)?;
        FunctionalAlias::from_parts(self.user.literal()?, host).ok()
    }

    pub(super) fn matches_parts(&self, user: &str, host: &str) -> bool {
        self.user.matches(user) && self.host.as_ref().is_none_or(|glob| glob.matches(host))
    }
}

impl FromStr for AliasPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (user, host) = split_name(text)?;
        let pattern = Self {
            user: user.parse()?,
            host: host.as_deref().map(str::parse).transpose()?,
        };
        let example_host = host.as_deref().unwrap_or(ANY_DOMAIN).replace('*', "x");
        FunctionalAlias::from_parts(&user, &example_host).map_err(Invalid::because)?;
        Ok(pattern)
    }
}

impl fmt::Display for AliasPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "{}@{host}", self.user),
            None => self.user.fmt(f),
        }
    }
}
