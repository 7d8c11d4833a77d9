//! Cleans up when the supervisor is gone, however it went.
//!
//! What `exec` starts is outside the lab's PID namespace, so that it can signal the lab's processes
//! and be signalled like any other, and so it does not end with that namespace.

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
/// The working directory is the lab's, and standard output its lock.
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

    kill_all_in(&ours)?;
    if super::owns_directory() {
        remove_pointers()?;
    }
    Ok(())
}

fn kill_all_in(namespaces: &HashSet<(u64, u64)>) -> Result<()> {
    // Again until nothing new is found, since a process may fork while it is being looked for.
    let mut killed = HashSet::new();
    loop {
        let before = killed.len();
        for process in fs::read_dir("/proc")?.flatten() {
            if let Ok(pid) = process.file_name().to_string_lossy().parse()
                && identity(process.path().join("ns/net"))
                    .is_ok_and(|net| namespaces.contains(&net))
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

/// A process id or a terminal that was the lab's may soon be somebody else's.
fn remove_pointers() -> Result<()> {
    for entry in fs::read_dir("run")? {
        let path = entry?.path();
        if let Some("net" | "pid" | "sock" | "tty") = path.extension().and_then(|e| e.to_str()) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
