//! Starting a lab.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde_json::json;

use crate::directory::Directory;
use crate::handle::{self, Lab};
use crate::options::{Options, RadioKind};
use crate::plan::{self, GATEWAY};
use crate::provision::{self, Provision};
use crate::supervisor::{self, CommandLine, Request};
use crate::wait;

/// A lab that ends when this is dropped or the process dies, unless it is detached first.
pub struct Started {
    pub lab: Lab,
    supervisor: Option<Child>,
}

/// What ends a lab, besides `down`.
pub enum Lifeline {
    /// The [`Started`] that is returned.
    Starter,
    /// The end of this process's standard input, which must be a pipe.
    Stdin,
}

/// Returns once the lab is ready. Nothing is left running if it fails.
pub fn up(path: &Path, options: &Options, lifeline: Lifeline) -> Result<Started> {
    ensure!(
        !(options.start_abroad && options.radios == RadioKind::Fixed),
        "a fixed radio knows no network, so --start-abroad needs --radios at"
    );
    let started = start_supervisor(path, options, lifeline)?;
    let lab = &started.lab;
    let provision = provision::write(lab.directory(), options)?;
    start_hosts(lab, options, provision)?;
    Ok(started)
}

impl Started {
    /// Leaves the lab running when this process ends.
    pub fn detach(self) -> Result<()> {
        self.lab.supervise(&Request::Detach)?;
        self.leave();
        Ok(())
    }

    /// Leaves the lab to its [`Lifeline::Stdin`].
    pub fn leave(mut self) {
        self.supervisor = None;
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        if let Some(mut supervisor) = self.supervisor.take() {
            // Closing its input, as `wait` does, ends it too.
            let _ = handle::down(self.lab.directory());
            let _ = supervisor.wait();
        }
    }
}

fn start_supervisor(path: &Path, options: &Options, lifeline: Lifeline) -> Result<Started> {
    let programs = &handle::own_folder()?;
    let (directory, lock) = Directory::claim(path, options)?;
    let lab = Lab::open(directory.path(), programs)?;
    lab.gateway_program()?;

    let supervisor = Command::new(std::env::current_exe()?)
        .args(["supervise", "--dir"])
        .arg(directory.path())
        .env("PATH", handle::search_path(programs)?)
        .stdin(match lifeline {
            Lifeline::Starter => Stdio::piped(),
            Lifeline::Stdin => Stdio::inherit(),
        })
        .stdout(lock)
        .stderr(File::create(directory.log_file(supervisor::NAME))?)
        .spawn()?;
    let pid = format!("{}\n", supervisor.id());
    let started = Started {
        lab,
        supervisor: Some(supervisor),
    };
    fs::write(directory.pid_file(supervisor::NAME), pid)?;
    wait::until_true("the lab's network", || {
        if !directory.is_running() {
            let tail = directory.log_tail(supervisor::NAME, 20);
            bail!("the lab's network could not be built\n{tail}");
        }
        Ok(started.lab.supervise(&Request::State).is_ok())
    })?;
    Ok(started)
}

/// Each host starts when what it needs is there, so that none begins with a back-off.
fn start_hosts(lab: &Lab, options: &Options, provision: Provision) -> Result<()> {
    let mut networks = Vec::new();
    for (host, spec) in provision.domains {
        simulate(lab, "domain", &host, &spec)?;
        networks.push(host);
    }
    for (host, spec) in provision.modules {
        simulate(lab, "module", &host, &spec)?;
        networks.push(host);
    }
    simulate(lab, "gnss", plan::GNSS, &provision.gnss)?;
    networks.push(plan::GNSS.to_owned());
    let state = json!({ "command": "state" });
    for host in networks {
        lab.await_admin(&host, &state, "answer", |_| true)?;
    }

    let tracksides = plan::TRACKSIDES.map(|trackside| trackside.name);
    let train = (!options.external_gateway).then_some(GATEWAY);
    for host in tracksides.into_iter().chain(train) {
        let arguments = ["run", "--config", &text(&lab.directory().config(host))?];
        start(lab, host, &lab.gateway_program()?, &arguments)?;
    }
    for (host, spec) in &provision.remotes {
        simulate(lab, "remote", host, spec)?;
    }
    for host in tracksides {
        lab.await_ready(host)?;
    }
    if train.is_some() && !options.no_wait {
        lab.await_ready(GATEWAY)?;
    }
    for (host, _) in &provision.remotes {
        lab.await_admin(host, &state, "be ready", |state| state["ready"] == true)?;
    }
    Ok(())
}

fn simulate(lab: &Lab, kind: &str, host: &str, spec: &impl Serialize) -> Result<()> {
    let file = lab.directory().spec(host);
    provision::write_private(&file, &serde_json::to_string_pretty(spec)?)?;
    start(lab, host, &std::env::current_exe()?, &[kind, &text(&file)?])
}

fn start(lab: &Lab, host: &str, program: &Path, arguments: &[&str]) -> Result<()> {
    let line = CommandLine {
        program: program.to_owned(),
        arguments: arguments.iter().map(|&word| word.to_owned()).collect(),
    };
    let host = host.to_owned();
    lab.supervise(&Request::Start { host, line }).map(drop)
}

fn text(path: &Path) -> Result<String> {
    let text = path.to_str().context("the directory's name is not UTF-8")?;
    Ok(text.to_owned())
}
