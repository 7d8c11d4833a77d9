//! Getting into namespaces, as root or as anybody.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

/// Leaves the machine's network for an empty one, by way of a user namespace if that needs more
/// rights than the process has. Only a process with one thread can do so.
pub fn isolate() -> Result<()> {
    match unshare(CloneFlags::CLONE_NEWNET) {
        Err(Errno::EPERM) => isolate_unprivileged().context(
            "the lab needs root or a user namespace, and this machine allows none: run it with sudo",
        ),
        other => other.context("cannot make a network namespace"),
    }
}

/// Moves the process, which has one thread, into the user namespace of `pid`.
pub(crate) fn join_user_namespace(pid: u32) -> Result<()> {
    let theirs = format!("/proc/{pid}/ns/user");
    if identity(&theirs)? != identity("/proc/self/ns/user")? {
        setns(File::open(theirs)?, CloneFlags::CLONE_NEWUSER)
            .context("cannot join the lab's user namespace")?;
    }
    Ok(())
}

/// Equal for two paths that lead to the same namespace.
pub(crate) fn identity(namespace: impl AsRef<Path>) -> std::io::Result<(u64, u64)> {
    fs::metadata(namespace).map(|metadata| (metadata.dev(), metadata.ino()))
}

fn isolate_unprivileged() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}
