//! Who is who: remote ids, functional aliases, GSM-R numbers and who may call whom. No I/O.

mod access;
mod gsmr;
mod pattern;
mod remote;
mod template;
#[cfg(test)]
mod tests;
mod train_data;

pub use access::{AccessRule, Action, Direction, Subject, check_access};
pub use gsmr::{GsmrRule, alias_for_number, number_for_alias};
pub use pattern::{AliasPattern, Glob};
pub use remote::{Callee, Identities, Remote, RemoteRule, resolve};
pub use template::{AliasTemplate, RemoteTemplate};
pub use train_data::{TrainData, TrainField};

/// Why a text is not the name, pattern or value that it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    fn because(why: impl ToString) -> Self {
        Self(why.to_string())
    }
}

/// Stands in for a SIP domain where only the shape of a name is checked.
const ANY_DOMAIN: &str = "domain.invalid";

/// Splits `user`, `user@host` or `sip:user@host`. Only the last form has `%` escapes.
fn split_name(text: &str) -> Result<(String, Option<String>), Invalid> {
    let uri = strip_scheme(text);
    let name = uri.unwrap_or(text);
    let (user, host) = match name.rsplit_once('@') {
        Some((user, host)) => (user, Some(host.to_ascii_lowercase())),
        None if uri.is_some() => return Err(Invalid::because("a sip: URI needs @ and a domain")),
        None => (name, None),
    };
    if user.is_empty() || host.as_deref() == Some("") {
        return Err(Invalid::because("the name or its domain is empty"));
    }
    if uri.is_none() {
        return Ok((user.to_owned(), host));
    }
    let decoded = percent_encoding::percent_decode_str(user).decode_utf8();
    let user = decoded.map_err(|_| Invalid::because("its % escapes are not UTF-8"))?;
    Ok((user.into_owned(), host))
}

fn strip_scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.split_at_checked(4)?;
    scheme.eq_ignore_ascii_case("sip:").then_some(rest)
}

/// A stretch of a template: plain text, or what stood between braces.
enum Piece<'a> {
    Text(&'a str),
    Placeholder(&'a str),
}

fn pieces(template: &str) -> Result<Vec<Piece<'_>>, Invalid> {
    let unpaired = || Invalid::because("its braces do not pair up");
    let mut pieces = Vec::new();
    for (index, stretch) in template.split('{').enumerate() {
        let mut text = stretch;
        if index > 0 {
            let (name, rest) = stretch.split_once('}').ok_or_else(unpaired)?;
            pieces.push(Piece::Placeholder(name));
            text = rest;
        }
        if text.contains('}') {
            return Err(unpaired());
        }
        pieces.push(Piece::Text(text));
    }
    Ok(pieces)
}
