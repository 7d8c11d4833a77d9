//! A walk over parsed TOML that notes each error with its line, and carries on.
//!
//! A reader returns `None` only after an error has been noted, so whatever is built from
//! defaults in its place is never used.

use std::{cell::RefCell, collections::BTreeSet, fmt::Display, ops::RangeInclusive, str::FromStr};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    Error,
    error::MOST_ERRORS,
    files::Files,
    read::TOP_LEVEL_KEYS,
    syntax::{self, Scalars},
};

pub(super) struct Document<'a> {
    files: &'a Files<'a>,
    line_starts: Vec<usize>,
    errors: RefCell<Vec<Error>>,
}

#[derive(Clone)]
pub(super) struct Value<'a> {
    document: &'a Document<'a>,
    key: String,
    line: usize,
    pub(super) toml: &'a DeValue<'a>,
}

/// A table whose unknown keys have been reported.
pub(super) struct Table<'a> {
    pub(super) at: Value<'a>,
    /// What those were taken to mean, and so are not reported again as missing.
    misspelt: Vec<&'static str>,
}

impl Document<'_> {
    pub(super) fn read<T>(
        text: &str,
        files: &Files<'_>,
        read: fn(&Value<'_>) -> Option<T>,
    ) -> Result<T, Vec<Error>> {
        let document = Document {
            files,
            line_starts: text.match_indices('\n').map(|(at, _)| at + 1).collect(),
            errors: RefCell::default(),
        };
        let (root, faults) = DeTable::parse_recoverable(text);
        let root = Spanned::new(root.span(), DeValue::Table(root.into_inner()));
        let (mut errors, intact) = document.syntax_errors(text, &root, &faults);
        if !intact {
            return Err(errors);
        }
        let result = read(&Value {
            document: &document,
            key: String::new(),
            line: 1,
            toml: root.get_ref(),
        });
        let explained: BTreeSet<_> = errors.iter().map(|error| error.line).collect();
        let noted = document.errors.take().into_iter();
        errors.extend(noted.filter(|error| !explained.contains(&error.line)));
        result.filter(|_| errors.is_empty()).ok_or(errors)
    }

    /// One for each line that has any, and whether the rest can still be read as it was meant.
    fn syntax_errors(
        &self,
        text: &str,
        root: &Spanned<DeValue<'_>>,
        faults: &[toml::de::Error],
    ) -> (Vec<Error>, bool) {
        let scalars = Scalars::of(root);
        let lines: Vec<_> = text.split('\n').collect();
        let mut seen = BTreeSet::new();
        let mut errors = Vec::new();
        let mut intact = true;
        for fault in faults {
            let offset = fault.span().map(|span| span.start);
            let key = offset.and_then(|offset| scalars.key_at(offset));
            intact &= key.is_some();
            let line = offset.map(|offset| self.line_of(offset));
            if errors.len() <= MOST_ERRORS && seen.insert(line) {
                let source = line.and_then(|line| lines.get(line - 1)).unwrap_or(&"");
                errors.push(Error {
                    line,
                    key: String::new(),
                    cause: format!("not valid TOML: {}", fault.message()),
                    remedy: syntax::remedy(fault.message(), source, key).to_owned(),
                });
            }
        }
        (errors, intact)
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.line_starts.partition_point(|start| *start <= offset)
    }
}

impl<'a> Value<'a> {
    pub(super) fn report(&self, cause: impl Display, remedy: impl Display) {
        let mut errors = self.document.errors.borrow_mut();
        if errors.len() > MOST_ERRORS {
            return;
        }
        errors.push(Error {
            line: Some(self.line),
            key: self.key.clone(),
            cause: cause.to_string(),
            remedy: remedy.to_string(),
        });
    }

    pub(super) fn fail<T>(&self, cause: impl Display, remedy: impl Display) -> Option<T> {
        self.report(cause, remedy);
        None
    }

    pub(super) fn ensure(
        &self,
        holds: bool,
        cause: impl Display,
        remedy: impl Display,
    ) -> Option<()> {
        holds.then_some(()).or_else(|| self.fail(cause, remedy))
    }

    pub(super) fn line(&self) -> usize {
        self.line
    }

    pub(super) fn files(&self) -> &Files<'_> {
        self.document.files
    }

    /// One line of text, not empty.
    pub(super) fn text(&self) -> Option<&'a str> {
        let Some(text) = self.toml.as_str() else {
            return self.wrong_type("text", "write one value, in \"quotes\"");
        };
        if text.trim().is_empty() {
            self.fail("it is empty", "give a value, or remove it")
        } else if text.contains(char::REPLACEMENT_CHARACTER) {
            self.fail("it is not in UTF-8", "save the file as UTF-8")
        } else if text.contains(char::is_control) {
            self.fail("it has a line break or a control character", "remove that")
        } else if text.trim() != text {
            self.fail("it begins or ends with a space", "remove the space")
        } else {
            Some(text)
        }
    }

    pub(super) fn parse<T: FromStr<Err: Display>>(&self, example: &str) -> Option<T> {
        let parsed = self.text()?.parse();
        parsed.map_or_else(|why| self.fail(why, write_like(example)), Some)
    }

    /// For text that `convert` takes only if it is `what`.
    pub(super) fn convert<T>(
        &self,
        what: &str,
        example: &str,
        convert: impl FnOnce(&'a str) -> Option<T>,
    ) -> Option<T> {
        if !self.toml.is_str() {
            return self.wrong_type(what, write_like(example));
        }
        let text = self.text()?;
        let refuse = || {
            self.fail(
                format!("{} is not {what}", quoted(text)),
                write_like(example),
            )
        };
        convert(text).or_else(refuse)
    }

    pub(super) fn integer<T>(&self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let (least, most) = (range.start(), range.end());
        let remedy = match least == most {
            true => format!("write {least}, without quotes"),
            false => format!("write a whole number from {least} to {most}, without quotes"),
        };
        if !self.toml.is_integer() {
            return self.wrong_type("a whole number", remedy);
        }
        self.as_i64()
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .or_else(|| self.fail("it is out of range", remedy))
    }

    pub(super) fn as_i64(&self) -> Option<i64> {
        let integer = self.toml.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// One of some words, in any letter case.
    pub(super) fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Option<T> {
        let words: Vec<_> = choices.iter().map(|(word, _)| quoted(word)).collect();
        let remedy = format!("use one of {}", words.join(", "));
        let Some(text) = self.toml.as_str() else {
            return self.wrong_type("a word", remedy);
        };
        let chosen = choices.iter().find(|it| it.0.eq_ignore_ascii_case(text));
        chosen
            .map(|(_, value)| value.clone())
            .or_else(|| self.fail(format!("{} is not a choice here", quoted(text)), remedy))
    }

    /// The items that `read` takes.
    pub(super) fn list<T>(&self, mut read: impl FnMut(&Self) -> Option<T>) -> Option<Vec<T>> {
        let Some(items) = self.toml.as_array() else {
            let remedy = "put it in square brackets: [\"…\"], [{ … }], or [[name]] for a table";
            return self.wrong_type("a list", remedy);
        };
        let read_item = |(item, number): (&'a Spanned<DeValue<'a>>, usize)| {
            read(&self.child(format!("{}[{number}]", self.key), item.span().start, item))
        };
        let results: Vec<_> = items.iter().zip(1..).map(read_item).collect();
        results.into_iter().collect()
    }

    pub(super) fn filled_list<T>(&self, read: impl FnMut(&Self) -> Option<T>) -> Option<Vec<T>> {
        let items = self.list(read)?;
        self.ensure(!items.is_empty(), "the list is empty", "give at least one")?;
        Some(items)
    }

    /// The keys and values of a table, in the file's order.
    pub(super) fn entries(&self) -> Option<Vec<(&'a str, Self)>> {
        let Some(table) = self.toml.as_table() else {
            return self.wrong_type("a table", "write it as one [table], or as { key = value }");
        };
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let names = entries.into_iter().map(|(key, _)| key.get_ref().as_ref());
        names.map(|name| Some((name, self.get(name)?))).collect()
    }

    pub(super) fn get(&self, name: &str) -> Option<Self> {
        let (key, value) = self.toml.as_table()?.get_key_value(name)?;
        let dot = if self.key.is_empty() { "" } else { "." };
        let path = format!("{}{dot}{}", self.key, shortened(name).escape_default());
        Some(self.child(path, key.span().start, value))
    }

    pub(super) fn table(&self, known: &[&'static str]) -> Option<Table<'a>> {
        let entries = self.entries()?;
        let unknown = entries.iter().filter(|(name, _)| !known.contains(name));
        Some(Table {
            at: self.clone(),
            misspelt: unknown
                .filter_map(|(name, value)| value.report_unknown(name, known))
                .collect(),
        })
    }

    fn report_unknown(&self, name: &str, known: &[&'static str]) -> Option<&'static str> {
        let (nearest, is_close) = nearest(name, known.iter().copied())?;
        let remedy = if TOP_LEVEL_KEYS.contains(&name) {
            format!("`{name}` is a top-level key: move it above the first [table]")
        } else if is_close {
            format!("did you mean `{nearest}`?")
        } else {
            let all = known.join(", ");
            format!("remove it; the nearest known key is `{nearest}`, out of: {all}")
        };
        self.report("unknown key", remedy);
        is_close.then_some(nearest)
    }

    fn child(&self, key: String, offset: usize, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self {
            document: self.document,
            key,
            line: self.document.line_of(offset),
            toml: value.get_ref(),
        }
    }

    fn wrong_type<T>(&self, wanted: &str, remedy: impl Display) -> Option<T> {
        let found = match self.toml {
            DeValue::String(_) => "text",
            DeValue::Integer(_) => "a number",
            DeValue::Float(_) => "a decimal number",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date or time",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        self.fail(format!("it must be {wanted}, not {found}"), remedy)
    }
}

impl<'a> Table<'a> {
    pub(super) fn has(&self, key: &str) -> bool {
        self.at.toml.get(key).is_some() || self.misspelt.contains(&key)
    }

    /// `None` also if the key is absent.
    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Option<T>,
    ) -> Option<T> {
        read(&self.at.get(key)?)
    }

    /// Unlike `optional`, tells an absent key from a wrong one, for checks that build on it.
    pub(super) fn or<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(&Value<'a>) -> Option<T>,
    ) -> Option<T> {
        match self.has(key) {
            true => self.optional(key, read),
            false => Some(default),
        }
    }

    pub(super) fn required<T>(
        &self,
        key: &str,
        example: &str,
        read: impl FnOnce(&Value<'a>) -> Option<T>,
    ) -> Option<T> {
        self.require(key, example, "");
        self.optional(key, read)
    }

    /// `example` is a value, or a `[table]` header on its own. `why` may be empty.
    pub(super) fn require(&self, key: &str, example: &str, why: &str) {
        if self.has(key) {
            return;
        }
        let separator = if why.is_empty() { "" } else { "; " };
        let remedy = match example.starts_with(&format!("[{key}")) {
            true => format!("add a table such as {example}"),
            false => format!("add a line such as {key} = {example}"),
        };
        let cause = format!("`{key}` is missing{separator}{why}");
        self.at.report(cause, remedy);
    }

    pub(super) fn list<T>(&self, key: &str, read: impl FnMut(&Value<'a>) -> Option<T>) -> Vec<T> {
        let items = self.optional(key, |value| value.list(read));
        items.unwrap_or_default()
    }

    /// Reports those of `keys` that are there, since nothing would act on them.
    pub(super) fn refuse(&self, keys: &[&str], situation: &str) {
        for value in keys.iter().filter_map(|key| self.at.get(key)) {
            value.report(format!("it has no meaning {situation}"), "remove it");
        }
    }

    /// Reports all but the first of `keys` that are there.
    pub(super) fn at_most_one_of(&self, keys: &[&str]) {
        let mut given = keys.iter().filter_map(|key| Some((key, self.at.get(key)?)));
        if let Some((first, _)) = given.next() {
            for (_, value) in given {
                value.report(format!("it excludes `{first}`"), "keep one of the two");
            }
        }
    }
}

/// The most similar of `known`, and whether it is similar enough to be what was meant.
pub(super) fn nearest<'k>(
    name: &str,
    known: impl Iterator<Item = &'k str>,
) -> Option<(&'k str, bool)> {
    let name = shortened(name).to_lowercase().replace('_', "-");
    let percent_changed =
        |known: &str| 100 * strsim::osa_distance(&name, known) / name.len().max(known.len()).max(1);
    let (changed, nearest) = known.map(|it| (percent_changed(it), it)).min()?;
    Some((nearest, changed <= 40))
}

/// All that is quoted should have been ASCII, so a look-alike letter is shown by its number.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", shortened(text).escape_default())
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(80)]
}

fn write_like(example: &str) -> String {
    format!("write it like \"{example}\"")
}
