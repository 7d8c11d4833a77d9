//! The one place that reads files, and turns what editors save into plain text.

use std::{
    collections::BTreeMap,
    env,
    fs::{self, File},
    io::{self, Read},
    path::{self, Path, PathBuf},
};

use zeroize::Zeroizing;

const LARGEST: u64 = 1024 * 1024;

/// Where the files that a configuration names come from.
pub(super) enum Files<'a> {
    Disk {
        directory: PathBuf,
        credentials: Option<PathBuf>,
    },
    #[cfg_attr(not(test), expect(dead_code, reason = "tests have no disk"))]
    Memory(&'a BTreeMap<String, String>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("there is no such file")]
    Missing,
    #[error("it is not a regular file")]
    NotAFile,
    #[error("it is larger than the limit of 1 MiB")]
    TooLarge,
    #[error("it is not text in UTF-8 or UTF-16")]
    NotText,
    #[error("{0}")]
    Other(io::Error),
}

/// The configuration itself, which may also come through a pipe.
pub(super) fn read_main(path: &Path) -> Result<(String, Files<'static>), Unreadable> {
    let text = read_text(path)?;
    let mut directory = path::absolute(path)?;
    directory.pop();
    let files = Files::Disk {
        directory,
        credentials: env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from),
    };
    Ok((text, files))
}

impl Files<'_> {
    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        match self {
            Self::Disk { directory, .. } => directory.join(path),
            Self::Memory(_) => path.into(),
        }
    }

    /// Where systemd has put the unit's credentials.
    pub(super) fn credentials(&self) -> Option<&Path> {
        match self {
            Self::Disk { credentials, .. } => credentials.as_deref(),
            Self::Memory(_) => Some(Path::new("credentials")),
        }
    }

    pub(super) fn read(&self, path: &Path) -> Result<String, Unreadable> {
        match self {
            // Opening a pipe or a serial port could block for ever.
            Self::Disk { .. } if !fs::metadata(path)?.is_file() => Err(Unreadable::NotAFile),
            Self::Disk { .. } => read_text(path),
            Self::Memory(files) => {
                let text = files.get(&*path.to_string_lossy());
                decode(text.ok_or(Unreadable::Missing)?.as_bytes())
            }
        }
    }
}

impl Unreadable {
    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::Missing | Self::NotAFile => {
                "correct the path; a relative one starts at the configuration file's directory"
            }
            Self::TooLarge => "check that it is the right file, and shorten it",
            Self::NotText => "check that it is the right file, and save it as UTF-8 text",
            Self::Other(_) => "name a file that this user may read",
        }
    }
}

impl From<io::Error> for Unreadable {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            _ => Self::Other(error),
        }
    }
}

fn read_text(path: &Path) -> Result<String, Unreadable> {
    let mut bytes = Zeroizing::new(Vec::new());
    let length = File::open(path)?
        .take(LARGEST + 1)
        .read_to_end(&mut bytes)?;
    if length as u64 > LARGEST {
        return Err(Unreadable::TooLarge);
    }
    decode(&bytes)
}

/// Bytes of some other encoding become U+FFFD: harmless in a comment, and refused in a value.
fn decode(bytes: &[u8]) -> Result<String, Unreadable> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            let units: Vec<_> = pairs.iter().copied().map(unit).collect();
            String::from_utf16(&units).map_err(|_| Unreadable::NotText)
        }
        _ => Err(Unreadable::NotText),
    };
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    });
    if text.contains('\0') {
        return Err(Unreadable::NotText);
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
