//! The configuration file: one TOML document in an integrator's words.
//!
//! It is read by walking the parsed document, not by serde, which would stop at the first error.

mod changes;
mod document;
mod error;
mod files;
mod model;
mod names;
mod read;
mod syntax;
#[cfg(test)]
mod tests;
mod values;

#[cfg(test)]
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use changes::Changes;
pub use error::{Error, Errors};
pub use model::*;
pub use names::{AppName, DomainName, Plmn, RadioName};

use document::{Document, Value};
#[cfg(test)]
use files::Files;

/// Reads the file and all that it refers to.
pub fn load(path: &Path) -> Result<Config, Errors> {
    from_disk(path, read::config)
}

/// Reads `control-socket` alone, so that it needs no access to the secrets and works while
/// another setting is wrong.
pub fn control_socket(path: &Path) -> Result<PathBuf, Errors> {
    from_disk(path, read::control_socket)
}

/// Like [`load`], with `files` by relative path in place of a disk. Credential `NAME` is the
/// file `credentials/NAME`.
#[cfg(test)]
pub fn from_text(text: &str, files: &BTreeMap<String, String>) -> Result<Config, Errors> {
    Document::read(text, &Files::Memory(files), read::config)
        .map_err(|errors| Errors::new(Path::new("gateway.toml"), errors))
}

/// A configuration that may use `pki/{ca.pem,gateway.pem,gateway.key}` and the secret `password`.
#[cfg(test)]
pub(crate) fn for_test(text: &str) -> Config {
    from_text(text, &test_files()).unwrap_or_else(|errors| panic!("{errors}"))
}

#[cfg(test)]
fn test_files() -> BTreeMap<String, String> {
    let files = crate::ops::init::files().unwrap().into_iter();
    files
        .map(|file| (file.path.to_owned(), file.content))
        .chain([("password".to_owned(), "hunter2\n".to_owned())])
        .collect()
}

fn from_disk<T>(path: &Path, read: fn(&Value<'_>) -> Option<T>) -> Result<T, Errors> {
    let unreadable = |error: files::Unreadable| Error {
        line: None,
        key: String::new(),
        cause: error.to_string(),
        remedy: match error {
            files::Unreadable::Missing => {
                "name the file with --config, or write one with `frmcs-gateway init DIR`".into()
            }
            other => other.remedy().into(),
        },
    };
    files::read_main(path)
        .map_err(|error| vec![unreadable(error)])
        .and_then(|(text, files)| Document::read(&text, &files, read))
        .map_err(|errors| Errors::new(path, errors))
}
