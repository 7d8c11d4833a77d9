//! Ends what was started with `exec` and still runs when the supervisor is gone, however it went.
//! Such commands are outside the lab's PID namespace, so that they can signal the lab's processes
//! and be signalled like any other.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::namespace::identity;

/// Waits for the end of standard input, then kills every process in one of `namespaces`.
pub fn run(namespaces: &[PathBuf]) -> Result<()> {
    // While a namespace is held open, no other can get its identity.
    let held: Vec<File> = namespaces
        .iter()
        .map(File::open)
        .collect::<io::Result<_>>()?;
    let ours: HashSet<_> = held
        .iter()
        .map(|file| identity(format!("/proc/self/fd/{}", file.as_raw_fd())))
        .collect::<io::Result<_>>()?;
    io::copy(&mut io::stdin(), &mut io::sink())?;

    // Again until nothing new is found, since a process may fork while it is being looked for.
    let mut killed = HashSet::new();
    loop {
        let before = killed.len();
        for process in fs::read_dir("/proc")?.flatten() {
            if let Ok(pid) = process.file_name().to_string_lossy().parse()
                && identity(process.path().join("ns/net")).is_ok_and(|net| ours.contains(&net))
                && killed.insert(pid)
            {
                // It may have ended by itself meanwhile.
                let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
            }
        }
        if killed.len() == before {
            return Ok(());
        }
    }
}
