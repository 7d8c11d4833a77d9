//! Explains TOML's syntax errors.

use std::ops::Range;

use toml::{Spanned, de::DeValue};

pub(super) const PLMN_REMEDY: &str =
    "write it in quotes, so that it keeps its leading zeros: plmn = \"001-01\"";

/// The plain values of a document, in the file's order, each with its key.
pub(super) struct Scalars<'a>(Vec<(Range<usize>, &'a str)>);

impl<'a> Scalars<'a> {
    pub(super) fn of(root: &'a Spanned<DeValue<'a>>) -> Self {
        let mut scalars = Vec::new();
        let mut waiting = vec![("", root)];
        while let Some((key, value)) = waiting.pop() {
            match value.get_ref() {
                DeValue::Array(items) => waiting.extend(items.iter().map(|item| (key, item))),
                DeValue::Table(table) => {
                    waiting.extend(table.iter().map(|(key, it)| (key.get_ref().as_ref(), it)));
                }
                _ => scalars.push((value.span(), key)),
            }
        }
        scalars.sort_by_key(|(span, _)| span.start);
        Self(scalars)
    }

    /// The key of the value at `offset`. An error there leaves the document's structure intact.
    pub(super) fn key_at(&self, offset: usize) -> Option<&'a str> {
        let after = self.0.partition_point(|(span, _)| span.start <= offset);
        let (span, key) = self.0.get(after.checked_sub(1)?)?;
        (offset < span.end).then_some(key)
    }
}

/// `key` is that of the value in which the error lies, if it lies in one.
pub(super) fn remedy(message: &str, line: &str, key: Option<&str>) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    if code.trim_start().starts_with("```") {
        "remove this line: it is Markdown that was copied along with an example"
    } else if code.contains(['“', '”', '„', '‘', '’']) {
        "replace the typographic quotes with plain ones (\")"
    } else if code.contains(|it: char| it.is_whitespace() && !it.is_ascii())
        || code.contains(['\u{feff}', '\u{200b}'])
    {
        "the line has a no-break space or another invisible character; type it again"
    } else if message.contains("duplicate") {
        "give each key and each [table] once"
    } else if message.contains("escape") {
        "double each backslash, or use 'single quotes'"
    } else {
        match key {
            Some("plmn") => PLMN_REMEDY,
            Some("password" | "sip-password" | "client-secret" | "pin" | "key") => {
                super::values::SECRET_REMEDY
            }
            Some(_) => "put text, addresses and times in \"quotes\"; a number has no leading zero",
            None => "write key = value or [table], and close each quote, bracket and brace",
        }
    }
}
