//! A pseudo-terminal behind a stable link, which stands for a serial port.

use std::fs::{self, File, OpenOptions};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

pub struct Pty {
    pub device: PathBuf,
    /// It does not block.
    pub master: OwnedFd,
    /// While nobody has the device open, the master would only report a hang-up.
    _slave: File,
}

impl Pty {
    pub fn open() -> Result<Self> {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = posix_openpt(flags).context("cannot make a pseudo-terminal")?;
        grantpt(&master)?;
        unlockpt(&master)?;
        let device = PathBuf::from(ptsname_r(&master)?);
        let slave = OpenOptions::new()
            .read(true)
            .custom_flags(OFlag::O_NOCTTY.bits())
            .open(&device)?;
        let mut settings = tcgetattr(&slave)?;
        cfmakeraw(&mut settings);
        tcsetattr(&slave, SetArg::TCSANOW, &settings)?;
        Ok(Self {
            device,
            master: master.as_fd().try_clone_to_owned()?,
            _slave: slave,
        })
    }

    pub fn publish(&self, link: &Path) -> Result<()> {
        let _ = fs::remove_file(link);
        symlink(&self.device, link).with_context(|| format!("cannot create {}", link.display()))
    }
}
