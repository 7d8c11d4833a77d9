//! What is wrong with a configuration.

use std::{
    fmt,
    path::{Path, PathBuf},
};

/// The wrong file has an error in each line, and the gateway logs and keeps what it reports.
pub(super) const MOST_ERRORS: usize = 100;

/// The errors of one file, in the order of its lines. Never empty.
#[derive(Clone, Debug)]
pub struct Errors {
    file: PathBuf,
    errors: Vec<Error>,
}

/// It never quotes the file's lines, one of which may hold a secret by mistake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// From 1. `None` if it is about the whole file.
    pub line: Option<usize>,
    /// Such as `applications.etcs.users[1].password`, or empty.
    pub key: String,
    pub cause: String,
    pub remedy: String,
}

impl Errors {
    pub(super) fn new(file: &Path, mut errors: Vec<Error>) -> Self {
        errors.sort_by_key(|error| error.line);
        errors.dedup();
        if errors.len() > MOST_ERRORS {
            errors.truncate(MOST_ERRORS);
            errors.push(Error {
                line: None,
                key: String::new(),
                cause: format!("there are more errors than these {MOST_ERRORS}"),
                remedy: "check that it is the right file, and correct these first".into(),
            });
        }
        let file = file.to_owned();
        Self { file, errors }
    }

    #[cfg(test)]
    pub fn as_slice(&self) -> &[Error] {
        &self.errors
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, error) in self.errors.iter().enumerate() {
            let separator = if index == 0 { "" } else { "\n" };
            write!(f, "{separator}{}: {error}", self.file.display())?;
        }
        Ok(())
    }
}

impl std::error::Error for Errors {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        write!(f, "{}\n  remedy: {}", self.cause, self.remedy)
    }
}
