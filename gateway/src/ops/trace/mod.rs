//! `frmcs-gateway trace`: what the flight recorder holds.

mod pcapng;
mod text;

use std::{
    fs::OpenOptions,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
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
        let mut options = OpenOptions::new();
        // It names users and tells where the train has been.
        options.write(true).create(true).truncate(true).mode(0o600);
        return (options.open(&path))
            .and_then(|mut file| file.write_all(&pcapng::encode(&recording.entries)))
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
