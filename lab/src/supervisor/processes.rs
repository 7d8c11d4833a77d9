//! The hosts' processes, all in one PID namespace that ends with the supervisor.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::network::Network;
use super::{CommandLine, ProcessState};
use crate::directory::Directory;

pub struct Processes {
    directory: Directory,
    network: Network,
    hosts: BTreeMap<String, Process>,
    /// Process 1 of the namespace. It ends when its input does, and the kernel then kills the rest.
    anchor: Child,
}

struct Process {
    command: CommandLine,
    child: Child,
    state: ProcessState,
}

impl Processes {
    /// The supervisor itself stays outside the namespace, and so knows the real process ids.
    /// From here on it cannot start a thread.
    pub fn new(directory: Directory, network: Network) -> Result<Self> {
        unshare(CloneFlags::CLONE_NEWPID).context("cannot make a PID namespace")?;
        let anchor = Command::new("cat")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .context("cannot run `cat`")?;
        Ok(Self {
            directory,
            network,
            hosts: BTreeMap::new(),
            anchor,
        })
    }

    pub fn start(&mut self, host: &str, command: CommandLine) -> Result<()> {
        let log = self.log(host)?;
        let child = self.network.within(host, || {
            Command::new(&command.program)
                .args(&command.arguments)
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                .spawn()
                .with_context(|| format!("cannot run {}", command.program.display()))
        })?;
        let pid = child.id();
        let process = Process {
            command,
            child,
            state: ProcessState::Running { pid },
        };
        self.hosts.insert(host.to_owned(), process);
        Ok(fs::write(
            self.directory.pid_file(host),
            format!("{pid}\n"),
        )?)
    }

    pub fn restart(&mut self, host: &str) -> Result<()> {
        let process = self.process(host)?;
        process.child.kill()?;
        process.child.wait()?;
        let command = process.command.clone();
        self.reap();
        self.start(host, command)
    }

    pub fn terminate(&mut self, host: &str) -> Result<()> {
        if let ProcessState::Running { pid } = self.process(host)?.state {
            kill(Pid::from_raw(pid.try_into()?), Signal::SIGTERM)?;
        }
        Ok(())
    }

    pub fn states(&self) -> BTreeMap<String, ProcessState> {
        let hosts = self.hosts.iter();
        hosts.map(|(h, p)| (h.clone(), p.state.clone())).collect()
    }

    /// Takes note of the processes that have ended. None is started again unasked: a crash is
    /// something that the lab should show.
    pub fn reap(&mut self) {
        let mut ended = Vec::new();
        for (host, process) in &mut self.hosts {
            if let ProcessState::Running { .. } = process.state
                && let Ok(Some(status)) = process.child.try_wait()
            {
                process.state = ProcessState::Ended {
                    success: status.success(),
                    how: status.to_string(),
                };
                ended.push((host.clone(), status));
            }
        }
        for (host, status) in ended {
            // The directory may have been removed under the lab.
            let _ = fs::remove_file(self.directory.pid_file(&host));
            if let Ok(mut log) = self.log(&host) {
                let _ = writeln!(log, "frmcs-lab: {host} ended with {status}");
            }
        }
    }

    fn process(&mut self, host: &str) -> Result<&mut Process> {
        let known = self.hosts.keys().cloned().collect::<Vec<_>>().join(", ");
        let process = self.hosts.get_mut(host);
        process.with_context(|| format!("the lab runs no process on {host}, only on {known}"))
    }

    fn log(&self, host: &str) -> std::io::Result<File> {
        let path = self.directory.log_file(host);
        File::options().create(true).append(true).open(path)
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        drop(self.anchor.stdin.take());
        // The anchor cannot be reaped before the others.
        for process in self.hosts.values_mut() {
            let _ = process.child.wait();
        }
        let _ = self.anchor.wait();
    }
}
