//! Names with `{placeholders}`. A value fills the user part only: it cannot change the domain.

use std::str::FromStr;

use mcx_client::{FunctionalAlias, McdataId};

use super::{ANY_DOMAIN, Invalid, Piece, TrainData, TrainField, pieces, split_name};

/// An alias that may hold `{train-number}`, `{vehicle-number}`, `{etcs-id}` and `{domain}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AliasTemplate(Template);

/// The target of a remote rule, which may hold `{id}` and `{domain}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteTemplate(Template);

impl AliasTemplate {
    /// An alias asked for at run time, as `user`, `user@domain` or a `sip:` URI. Braces are text.
    pub fn literal(text: &str) -> Result<Self, Invalid> {
        let (user, host) = split_name(text)?;
        let user = vec![Part::Text(user)];
        Template { user, host }.checked().map(Self)
    }

    /// `None` while a value that it needs is not set.
    pub fn fill(&self, train: &TrainData, sip_domain: &str) -> Option<FunctionalAlias> {
        let user = self.0.user(sip_domain, |part| match part {
            Part::Train(field) => train.get(*field),
            _ => None,
        })?;
        FunctionalAlias::from_parts(&user, &self.0.host(sip_domain)).ok()
    }

    /// The train data that it is filled from.
    pub fn needs(&self) -> impl Iterator<Item = TrainField> + '_ {
        self.0.user.iter().filter_map(|part| match part {
            Part::Train(field) => Some(*field),
            _ => None,
        })
    }
}

impl FromStr for AliasTemplate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = "{train-number}, {vehicle-number}, {etcs-id}";
        Template::parse(text, known, |name| TrainField::named(name).map(Part::Train)).map(Self)
    }
}

impl RemoteTemplate {
    pub(super) fn alias(&self, id: &str, sip_domain: &str) -> Result<FunctionalAlias, Invalid> {
        FunctionalAlias::from_parts(&self.user(id, sip_domain), &self.0.host(sip_domain))
            .map_err(Invalid::because)
    }

    pub(super) fn mcdata_id(&self, id: &str, sip_domain: &str) -> Result<McdataId, Invalid> {
        McdataId::from_parts(&self.user(id, sip_domain), &self.0.host(sip_domain))
            .map_err(Invalid::because)
    }

    fn user(&self, id: &str, sip_domain: &str) -> String {
        self.0.user(sip_domain, |_| Some(id)).unwrap_or_default()
    }
}

impl FromStr for RemoteTemplate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Template::parse(text, "{id}", |name| (name == "id").then_some(Part::Id)).map(Self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Template {
    user: Vec<Part>,
    /// May hold `{domain}`.
    host: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Domain,
    Id,
    Train(TrainField),
}

impl Template {
    fn parse(text: &str, known: &str, part: fn(&str) -> Option<Part>) -> Result<Self, Invalid> {
        if text.contains('*') {
            return Err(Invalid::because("it names one identity, so it takes no *"));
        }
        let (user, host) = split_name(text)?;
        let user = pieces(&user)?.into_iter().map(|piece| match piece {
            Piece::Text(text) => Ok(Part::Text(text.to_owned())),
            Piece::Placeholder("domain") => Ok(Part::Domain),
            Piece::Placeholder(name) => part(name).ok_or_else(|| {
                let name = name.escape_debug();
                Invalid(format!("{{{name}}} is not one of {known}, {{domain}}"))
            }),
        });
        let user = user.collect::<Result<_, _>>()?;
        Self { user, host }.checked()
    }

    /// Tries it with the longest train data, so that filling it cannot fail later.
    fn checked(self) -> Result<Self, Invalid> {
        let longest = "0".repeat(TrainData::LONGEST_VALUE);
        let user = self.user(ANY_DOMAIN, |_| Some(&longest));
        FunctionalAlias::from_parts(&user.unwrap_or_default(), &self.host(ANY_DOMAIN))
            .map_err(Invalid::because)?;
        Ok(self)
    }

    fn user<'a>(
        &'a self,
        sip_domain: &'a str,
        value: impl Fn(&Part) -> Option<&'a str>,
    ) -> Option<String> {
        let text = |part: &'a Part| match part {
            Part::Text(text) => Some(text.as_str()),
            Part::Domain => Some(sip_domain),
            Part::Id | Part::Train(_) => value(part),
        };
        self.user.iter().map(text).collect()
    }

    fn host(&self, sip_domain: &str) -> String {
        let host = self.host.as_deref().unwrap_or(sip_domain);
        host.replace("{domain}", sip_domain)
    }
}
