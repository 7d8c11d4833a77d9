//! GSM-R functional numbers (IC + CT + UN + FC) as functional aliases, and back (TR 23.790).
//! Numbers are text throughout, so leading zeros stay.

use std::{collections::BTreeMap, ops::RangeInclusive};

use mcx_client::FunctionalAlias;

use super::{ANY_DOMAIN, Invalid, Piece, pieces, split_name};

const MOST_DIGITS: usize = 15;

/// Such as `049 2 {train:5-8} {function:2}` with `train.{train}.{function}`.
///
/// Both sides have the same fields and at most one of them varies in width, so a text's length
/// alone says where each field lies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GsmrRule {
    number: Vec<Part>,
    alias: Vec<Part>,
    host: Option<String>,
}

/// The alias by the first rule that fits. Spaces in `number` are ignored.
pub fn alias_for_number(
    rules: &[GsmrRule],
    number: &str,
    sip_domain: &str,
) -> Option<FunctionalAlias> {
    let digits = number.replace(' ', "");
    rules.iter().find_map(|rule| {
        let user = convert(&digits, &rule.number, &rule.alias)?;
        FunctionalAlias::from_parts(&user, rule.host.as_deref().unwrap_or(sip_domain)).ok()
    })
}

/// The number, without spaces, that [`alias_for_number`] turns into this alias in its domain.
pub fn number_for_alias(rules: &[GsmrRule], alias: &FunctionalAlias) -> Option<String> {
    rules
        .iter()
        .filter_map(|rule| convert(alias.user(), &rule.alias, &rule.number))
        .find(|number| alias_for_number(rules, number, alias.host()).as_ref() == Some(alias))
}

impl GsmrRule {
    pub fn new(number: &str, alias: &str) -> Result<Self, Invalid> {
        let number = parse_number(&number.replace(' ', ""))?;
        let (user, host) = split_name(alias)?;
        let alias = parse_alias(&user, &number)?;
        FunctionalAlias::from_parts(&user, host.as_deref().unwrap_or(ANY_DOMAIN))
            .map_err(Invalid::because)?;
        Ok(Self {
            number,
            alias,
            host,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Field(String, RangeInclusive<usize>),
}

impl Part {
    fn widths(&self) -> RangeInclusive<usize> {
        match self {
            Self::Text(text) => text.len()..=text.len(),
            Self::Field(_, widths) => widths.clone(),
        }
    }

    fn varies(&self) -> bool {
        self.widths().count() > 1
    }

    fn name(&self) -> Option<&str> {
        match self {
            Self::Text(_) => None,
            Self::Field(name, _) => Some(name),
        }
    }
}

fn convert(text: &str, from: &[Part], to: &[Part]) -> Option<String> {
    let shortest: usize = from.iter().map(|part| *part.widths().start()).sum();
    let spare = text.len().checked_sub(shortest)?;
    let mut values = BTreeMap::new();
    let mut rest = text;
    for part in from {
        let width = (part.widths().start() + spare).min(*part.widths().end());
        let (value, after) = rest.split_at_checked(width)?;
        match part {
            Part::Text(text) if text == value => {}
            Part::Field(name, _) if is_digits(value) => drop(values.insert(name, value)),
            _ => return None,
        }
        rest = after;
    }
    let written = to.iter().map(|part| match part {
        Part::Text(text) => Some(text.as_str()),
        Part::Field(name, _) => values.get(name).copied(),
    });
    rest.is_empty().then(|| written.collect())?
}

fn parse_number(text: &str) -> Result<Vec<Part>, Invalid> {
    let parts = pieces(text)?.into_iter().map(|piece| match piece {
        Piece::Text(text) if is_digits(text) => Ok(Part::Text(text.to_owned())),
        Piece::Text(_) => Err(Invalid::because("a number has only digits and fields")),
        Piece::Placeholder(field) => parse_field(field).ok_or_else(|| {
            Invalid::because("a field of the number has a width: {train:5} or {train:5-8}")
        }),
    });
    let parts: Vec<_> = parts.collect::<Result<_, _>>()?;
    if parts.iter().filter(|part| part.varies()).count() > 1 {
        return Err(Invalid::because("only one field may vary in width"));
    }
    let longest: usize = parts.iter().map(|part| *part.widths().end()).sum();
    if !(1..=MOST_DIGITS).contains(&longest) {
        return Err(Invalid(format!("a number has 1 to {MOST_DIGITS} digits")));
    }
    Ok(parts)
}

fn parse_field(field: &str) -> Option<Part> {
    let (name, widths) = field.split_once(':')?;
    let (least, most) = widths.split_once('-').unwrap_or((widths, widths));
    let (least, most): (u8, u8) = (least.parse().ok()?, most.parse().ok()?);
    (!name.is_empty() && (1..=most).contains(&least))
        .then(|| Part::Field(name.to_owned(), least.into()..=most.into()))
}

fn parse_alias(user: &str, number: &[Part]) -> Result<Vec<Part>, Invalid> {
    let mismatch = || Invalid::because("the alias must use each field of the number exactly once");
    let mut unused: Vec<_> = number.iter().filter(|part| part.name().is_some()).collect();
    let mut parts = Vec::new();
    for piece in pieces(user)? {
        parts.push(match piece {
            Piece::Text(text) => Part::Text(text.to_owned()),
            Piece::Placeholder(name) => {
                let mut named = unused.extract_if(.., |part| part.name() == Some(name));
                match (named.next(), named.next()) {
                    (Some(field), None) => field.clone(),
                    _ => return Err(mismatch()),
                }
            }
        });
    }
    unused.is_empty().then_some(parts).ok_or_else(mismatch)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
