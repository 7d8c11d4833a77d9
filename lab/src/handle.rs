//! A running lab, seen from outside.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::Serialize;
use serde_json::Value;

use crate::directory::Directory;
use crate::link::Impairment;
use crate::plan::GATEWAY;
use crate::supervisor::{self, ProcessState, Request, States};
use crate::{module, namespace, provision, socket, wait};

const GATEWAY_PROGRAM: &str = "frmcs-gateway";

#[derive(Clone)]
pub struct Lab {
    directory: Directory,
    /// The folder of `frmcs-lab`.
    programs: PathBuf,
}

/// One network namespace of a lab.
#[derive(Clone)]
pub struct Host(Arc<File>);

impl Lab {
    /// `programs` is the folder of `frmcs-lab`, where `frmcs-gateway` is looked for first.
    pub fn open(path: &Path, programs: &Path) -> Result<Self> {
        let directory = Directory::open(path)?;
        ensure!(
            directory.is_running(),
            "no lab is running in {0}: start one with `frmcs-lab up --dir {0}`",
            path.display()
        );
        let programs = programs.to_owned();
        Ok(Self {
            directory,
            programs,
        })
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn host(&self, name: &str) -> Result<Host> {
        let namespace = File::open(self.directory.namespace_link(name));
        let namespace = namespace
            .with_context(|| format!("cannot enter {name}; the hosts are {}", self.host_names()))?;
        Ok(Host(Arc::new(namespace)))
    }

    /// Turns this process, which has one thread, into `command` on `host`.
    pub fn exec(&self, host: &str, command: &[OsString]) -> Result<std::io::Error> {
        let (program, arguments) = command.split_first().context("no command to run")?;
        let host = self.host(host)?;
        namespace::join_user_namespace(self.directory.pid(supervisor::NAME)?)?;
        host.adopt_thread()?;
        let mut command = Command::new(program);
        let path = search_path(&self.programs)?;
        Ok(command.args(arguments).env("PATH", path).exec())
    }

    /// A request to the control socket of a domain, a radio or a remote.
    pub fn admin(&self, host: &str, request: &impl Serialize) -> Result<Value> {
        socket::request(&self.directory.socket(host)?, request)
            .with_context(|| format!("request to {host}"))
    }

    /// Impairs a radio link, and tells the gateway its rate.
    pub fn link(&self, radio: &str, impairment: Impairment) -> Result<()> {
        self.admin(radio, &module::Request::Link(impairment))?;
        let rate = impairment.rate.map(|bits| format!("{}kbit", bits / 1000));
        let has_changed = provision::set_uplink_rate(&self.directory, radio, rate.as_deref())?;
        // One that does not run reads the file when it starts.
        if has_changed && self.status(GATEWAY).is_ok() {
            self.gateway_command(GATEWAY, "reload", &[])?;
        }
        Ok(())
    }

    /// The same for every radio of the train.
    pub fn link_all(&self, impairment: Impairment) -> Result<()> {
        let mut radios = self.directory.options()?.fitted_radios();
        radios.try_for_each(|radio| self.link(&radio.name(), impairment))
    }

    /// Merges TOML over the configuration of the gateway on `host`, which takes no notice yet.
    pub fn patch_config(&self, host: &str, patch: &str) -> Result<()> {
        provision::patch(&self.directory, host, patch)
    }

    /// Kills the process of `host`, if it runs, and starts it again.
    pub fn restart(&self, host: &str) -> Result<()> {
        let host = host.to_owned();
        self.supervise(&Request::Restart { host }).map(drop)
    }

    /// Sends SIGTERM to the process of `host`, and fails unless it then ends with success.
    pub fn stop(&self, host: &str) -> Result<()> {
        self.supervise(&Request::Terminate {
            host: host.to_owned(),
        })?;
        wait::until_true(&format!("{host} to end"), || {
            match self.supervise(&Request::State)?.get(host) {
                Some(ProcessState::Running { .. }) => Ok(false),
                Some(ProcessState::Ended { success, how }) if !success => {
                    bail!("{host} ended with {how}")
                }
                _ => Ok(true),
            }
        })
    }

    /// Runs `frmcs-gateway COMMAND --config … ARGUMENTS` for the gateway on `host`.
    pub fn gateway_command(&self, host: &str, command: &str, arguments: &[&str]) -> Result<String> {
        let mut line = self.gateway_line(host, command)?;
        let output = line.args(arguments).output()?;
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
        ensure!(
            output.status.success(),
            "`frmcs-gateway {command}` ended with {}: {stdout}{stderr}",
            output.status
        );
        Ok(stdout)
    }

    /// What `frmcs-gateway status --json` says of the gateway on `host`.
    pub fn status(&self, host: &str) -> Result<Value> {
        let output = self.gateway_line(host, "status")?.arg("--json").output()?;
        serde_json::from_slice(&output.stdout)
            .map_err(|_| anyhow!("no status: {}", String::from_utf8_lossy(&output.stderr)))
    }

    /// Waits for a status of the gateway on `host` of which `holds` is true.
    pub fn await_status(
        &self,
        host: &str,
        what: &str,
        holds: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        self.await_host(host, what, || self.status(host), holds)
    }

    pub fn await_ready(&self, host: &str) -> Result<Value> {
        self.await_status(host, "be ready", |status| status["ready"] == true)
    }

    /// Waits for an answer to `request` from `host` of which `holds` is true.
    pub fn await_admin(
        &self,
        host: &str,
        request: &Value,
        what: &str,
        holds: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        self.await_host(host, what, || self.admin(host, request), holds)
    }

    pub(crate) fn supervise(&self, request: &Request) -> Result<States> {
        let socket = self.directory.socket(supervisor::NAME)?;
        Ok(serde_json::from_value(socket::request(&socket, request)?)?)
    }

    pub(crate) fn gateway_program(&self) -> Result<PathBuf> {
        std::env::split_paths(&search_path(&self.programs)?)
            .map(|folder| folder.join(GATEWAY_PROGRAM))
            .find(|candidate| candidate.is_file())
            .and_then(|found| std::path::absolute(found).ok())
            .context("frmcs-gateway is neither beside frmcs-lab nor on PATH")
    }

    /// Gives up at once if the host's process has ended, and then shows the end of its log.
    pub(crate) fn await_host(
        &self,
        host: &str,
        what: &str,
        ask: impl Fn() -> Result<Value>,
        holds: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        let mut last = String::new();
        let outcome = wait::until(&format!("{host} to {what}"), || {
            match ask() {
                Ok(answer) if holds(&answer) => return Ok(Some(answer)),
                Ok(answer) => last = answer.to_string(),
                Err(error) => last = format!("{error:#}"),
            }
            match self.supervise(&Request::State)?.get(host) {
                Some(ProcessState::Ended { how, .. }) => bail!("{host} ended with {how}"),
                _ => Ok(None),
            }
        });
        outcome.map_err(|error| {
            let tail = self.directory.log_tail(host, 20);
            anyhow!("{error:#}\nlast seen: {}\n{tail}", last.trim())
        })
    }

    fn gateway_line(&self, host: &str, command: &str) -> Result<Command> {
        let mut line = Command::new(self.gateway_program()?);
        line.args([command, "--config"])
            .arg(self.directory.config(host))
            .stdin(Stdio::null());
        Ok(line)
    }

    fn host_names(&self) -> String {
        let entries = fs::read_dir(self.directory.path().join("run"));
        let mut names: Vec<_> = (entries.into_iter().flatten().flatten())
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".net")?.to_owned()))
            .collect();
        names.sort();
        names.join(", ")
    }
}

impl Host {
    /// Runs `action` on this host. A socket that it makes stays there, whichever thread uses it.
    pub fn enter<T: Send>(&self, action: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| self.adopt_thread().and_then(|()| action()));
            let outcome = thread.join();
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Moves the calling thread to this host, and with it all that it starts from now on.
    fn adopt_thread(&self) -> Result<()> {
        setns(&*self.0, CloneFlags::CLONE_NEWNET).context("cannot enter the host's network")
    }
}

/// Ends the lab in `directory`, if one runs there, and returns once nothing of it is left.
pub fn down(directory: &Directory) -> Result<()> {
    if directory.is_running()
        && let Ok(pid) = directory.pid(supervisor::NAME)
    {
        // It may be on its way out already.
        let _ = kill(Pid::from_raw(pid.try_into()?), Signal::SIGTERM);
    }
    wait::until_true("the lab to end", || Ok(!directory.is_running()))
}

/// The folder of the running program.
pub fn own_folder() -> Result<PathBuf> {
    let mut path = std::env::current_exe()?;
    path.pop();
    Ok(path)
}

/// `PATH` with `programs` before it, and after it the folders of `ip` and `nft`, which an ordinary
/// user's lacks.
pub(crate) fn search_path(programs: &Path) -> Result<OsString> {
    let inherited = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let folders = std::iter::once(programs.to_owned())
        .chain(std::env::split_paths(&inherited))
        .chain(["/usr/sbin".into(), "/sbin".into()]);
    Ok(std::env::join_paths(folders)?)
}
