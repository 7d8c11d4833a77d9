//! `frmcs-lab`: the command line.

#![expect(clippy::print_stderr, reason = "this is the command line")]

use std::ffi::OsString;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use frmcs_lab::directory::Directory;
use frmcs_lab::handle::{self, Lab};
use frmcs_lab::link::Impairment;
use frmcs_lab::options::Options;
use frmcs_lab::up::{self, Lifeline};
use frmcs_lab::{demo, domain, gnss, module, remote, supervisor};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};

/// Runs frmcs-gateway on a simulated train, between two simulated railway networks
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play a journey that checks each step; exit 0 only if all held
    Demo {
        /// Keep the lab's files and logs here
        #[arg(long)]
        dir: Option<PathBuf>,
        #[command(flatten)]
        options: Options,
    },
    /// Start a lab and return once it is ready
    Up {
        #[command(flatten)]
        place: Place,
        /// End the lab when standard input, which must be a pipe, is closed
        #[arg(long)]
        tied: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Run a command on one of the lab's hosts
    Exec {
        #[command(flatten)]
        place: Place,
        host: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Impair a radio link in each direction; with no option, restore it
    Link {
        #[command(flatten)]
        place: Place,
        radio: String,
        #[command(flatten)]
        impairment: Impairment,
    },
    /// Kill a host's process with SIGKILL and start it again; returns at once
    Restart {
        #[command(flatten)]
        place: Place,
        host: String,
    },
    /// End a host's process with SIGTERM; exit 0 if it ended cleanly
    Stop {
        #[command(flatten)]
        place: Place,
        host: String,
    },
    /// Send a request to a domain, a radio, a remote or gnss, and print the answer
    Admin {
        #[command(flatten)]
        place: Place,
        host: String,
        #[arg(value_name = "JSON", default_value = r#"{"command": "state"}"#)]
        request: String,
    },
    /// End a lab and everything that runs in it; its files stay
    Down {
        #[command(flatten)]
        place: Place,
    },
    #[command(hide = true)]
    Supervise {
        #[command(flatten)]
        place: Place,
    },
    #[command(hide = true)]
    Sweep { namespaces: Vec<PathBuf> },
    #[command(hide = true)]
    Domain { spec: PathBuf },
    #[command(hide = true)]
    Gnss { spec: PathBuf },
    #[command(hide = true)]
    Module { spec: PathBuf },
    #[command(hide = true)]
    Remote { spec: PathBuf },
}

#[derive(Args)]
struct Place {
    /// The lab's directory
    #[arg(long)]
    dir: PathBuf,
}

fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|error| {
        eprintln!("frmcs-lab: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Demo { dir, options } => demo::run(dir.as_deref(), &options)?,
        Command::Up {
            place,
            tied: true,
            options,
        } => {
            up::up(&place.dir, &options, Lifeline::Stdin)?.leave();
        }
        Command::Up { place, options, .. } => {
            up::up(&place.dir, &options, Lifeline::Starter)?.detach()?;
        }
        Command::Exec {
            place,
            host,
            command,
        } => {
            let error = place.lab()?.exec(&host, &command)?;
            eprintln!("frmcs-lab: cannot run {}: {error}", command[0].display());
            // As a shell has it.
            let status = if error.kind() == ErrorKind::NotFound {
                127
            } else {
                126
            };
            return Ok(status.into());
        }
        Command::Link {
            place,
            radio,
            impairment,
        } => place.lab()?.link(&radio, impairment)?,
        Command::Restart { place, host } => place.lab()?.restart(&host)?,
        Command::Stop { place, host } => place.lab()?.stop(&host)?,
        Command::Admin {
            place,
            host,
            request,
        } => {
            let request: Value =
                serde_json::from_str(&request).context("the request is not JSON")?;
            let answer = place.lab()?.admin(&host, &request)?;
            writeln!(std::io::stdout(), "{answer:#}")?;
        }
        Command::Down { place } => handle::down(&Directory::open(&place.dir)?)?,
        Command::Supervise { place } => supervisor::run(Directory::open(&place.dir)?)?,
        Command::Sweep { namespaces } => supervisor::sweeper::run(&namespaces)?,
        Command::Domain { spec } => simulate(&spec, domain::run)?,
        Command::Gnss { spec } => simulate(&spec, gnss::run)?,
        Command::Module { spec } => simulate(&spec, module::run)?,
        Command::Remote { spec } => simulate(&spec, remote::run)?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Place {
    fn lab(&self) -> Result<Lab> {
        Lab::open(&self.dir, &handle::own_folder()?)
    }
}

/// Plays one host. The supervisor has put the process there, in the lab's directory.
fn simulate<S: DeserializeOwned>(
    spec: &Path,
    play: impl AsyncFnOnce(S) -> Result<()>,
) -> Result<()> {
    let level = Directory::open(Path::new("."))?.options()?.log_level;
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::from(level))
        .with_writer(std::io::stderr)
        .init();
    let spec = serde_json::from_slice(&std::fs::read(spec)?)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            outcome = play(spec) => outcome,
            _ = terminate.recv() => Ok(()),
        }
    })
}
