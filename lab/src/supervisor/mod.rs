//! The one process that owns a lab: its namespaces and what runs in them.

mod network;
mod processes;
pub mod sweeper;
mod topology;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};

use self::network::Network;
use self::processes::Processes;
use self::topology::Topology;
use crate::directory::Directory;
use crate::{namespace, socket};

pub const NAME: &str = "supervisor";

/// Each is answered with the [`States`] after it.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    State,
    Start {
        host: String,
        line: CommandLine,
    },
    Restart {
        host: String,
    },
    Terminate {
        host: String,
    },
    /// Go on when standard input ends. Until then the lab ends with whoever started it.
    Detach,
}

pub type States = BTreeMap<String, ProcessState>;

#[derive(Clone, Serialize, Deserialize)]
pub struct CommandLine {
    pub program: PathBuf,
    pub arguments: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum ProcessState {
    Running { pid: u32 },
    Ended { success: bool, how: String },
}

/// Runs until SIGTERM or the end of standard input, a pipe. Standard output is the directory's lock.
pub fn run(directory: Directory) -> Result<()> {
    nix::unistd::setsid().context("cannot leave the terminal's session")?;
    std::env::set_current_dir(directory.path())?;
    namespace::isolate()?;
    File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")
        .context("the gateways need to open /dev/net/tun")?;

    let topology = Topology::new(&directory.options()?);
    let network = Network::build(&topology)?;
    let mut sweeper = Command::new(std::env::current_exe()?);
    sweeper.arg("sweep").stdin(Stdio::piped());
    for host in topology.hosts.keys() {
        sweeper.arg(network.path(host)?);
        symlink(network.path(host)?, directory.namespace_link(host))?;
    }
    let mut sweeper = sweeper.spawn().context("cannot start the sweeper")?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = Processes::new(directory.clone(), network)
        .and_then(|processes| runtime.block_on(serve(processes)));
    // Waiting closes its input.
    sweeper.wait()?;
    outcome
}

/// Whether the lock on standard output is still the directory's.
fn owns_directory() -> bool {
    nix::sys::stat::fstat(std::io::stdout()).is_ok_and(|lock| lock.st_nlink > 0)
}

async fn serve(mut processes: Processes) -> Result<()> {
    let input = std::io::stdin().as_fd().try_clone_to_owned()?;
    let mut lifeline =
        pipe::Receiver::from_owned_fd(input).context("standard input must be a pipe")?;
    let mut tied = true;
    let mut children = signal(SignalKind::child())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut calls = socket::listen(&Directory::relative_socket(NAME))?;
    let mut rounds = tokio::time::interval(Duration::from_secs(2));
    loop {
        tokio::select! {
            // Without its directory nobody could take the lab down.
            _ = rounds.tick() => ensure!(owns_directory(), "the directory is gone"),
            _ = terminate.recv() => return Ok(()),
            byte = lifeline.read_u8(), if tied => if byte.is_err() { return Ok(()) },
            _ = children.recv() => processes.reap(),
            Some((request, reply)) = calls.recv() => {
                let outcome = match request {
                    Request::State => Ok(()),
                    Request::Start { host, line } => processes.start(&host, line),
                    Request::Restart { host } => processes.restart(&host),
                    Request::Terminate { host } => processes.terminate(&host),
                    Request::Detach => {
                        tied = false;
                        Ok(())
                    }
                };
                reply.send(outcome.map(|()| processes.states()));
            }
        }
    }
}
