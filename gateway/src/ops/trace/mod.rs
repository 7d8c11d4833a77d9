//! `frmcs-gateway trace`: what the flight recorder holds.

mod pcapng;
mod text;

use std::{
    fs::{OpenOptions, Permissions},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::Args;

use super::socket::{self, Request};
use crate::{
    config,
    recorder::{Recording, Selection},
};

#[derive(Args)]
pub struct Arguments {
    /// A session's id, or the start of it
    session: Option<String>,
    /// Show all that is recorded, not one session
    #[arg(long, conflicts_with = "session")]
    all: bool,
    /// Show each message under its line
    #[arg(long, conflicts_with = "pcapng")]
    full: bool,
    /// Write the session, or else all that is recorded, to a file for Wireshark
    #[arg(long, value_name = "FILE")]
    pcapng: Option<PathBuf>,
}

pub fn run(file: &Path, arguments: Arguments) -> Result<()> {
    let selection = match arguments.session {
        Some(id) => Selection::Story(id),
        None if arguments.all || arguments.full || arguments.pcapng.is_some() => {
            Selection::Everything
        }
        None => Selection::Sessions,
    };
    let request = Request::Trace {
        selection: selection.clone(),
    };
    let recording: Recording = socket::ask(&config::control_socket(file)?, &request)?;
    if let Some(path) = arguments.pcapng {
        return write_private(&path, &pcapng::encode(&recording.entries))
            .with_context(|| format!("cannot write {}", path.display()));
    }
    let out = &mut io::stdout().lock();
    match selection {
        Selection::Sessions => text::list(out, &recording.sessions)?,
        Selection::Story(_) => text::story(out, &recording, arguments.full)?,
        Selection::Everything => text::ladder(out, &recording.entries, arguments.full)?,
    }
    Ok(())
}

/// A recording names users and tells where the train has been.
fn write_private(path: &Path, content: &[u8]) -> io::Result<()> {
    const MODE: u32 = 0o600;
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(MODE);
    let mut file = options.open(path)?;
    // One that existed has kept its mode. That of a device or a pipe is not ours to change.
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(MODE))?;
    }
    file.write_all(content)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_that_others_could_read_is_closed_to_them() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();

        write_private(file.path(), b"recording").unwrap();

        let mode = fs::metadata(&file).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
        assert_eq!(fs::read(&file).unwrap(), b"recording");
    }
}
