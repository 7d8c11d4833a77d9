//! The AT ports: a pseudo-terminal behind a stable link, and connections to a Unix socket.

use std::fs::{self, File, OpenOptions};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe;
use tokio::time::sleep;

use super::Shared;
use super::at::{self, Terminal};

const MAX_LINE_BYTES: usize = 1024;

pub(super) struct Pty {
    pub device: PathBuf,
    master: OwnedFd,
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

    pub async fn serve(self, shared: Shared) -> Result<()> {
        let input = pipe::Receiver::from_owned_fd_unchecked(self.master.try_clone()?)?;
        let mut output = pipe::Sender::from_owned_fd_unchecked(self.master.try_clone()?)?;
        output.write_all(at::framed("RDY").as_bytes()).await?;
        serve(tokio::io::join(input, output), shared).await
    }
}

/// Answers one command at a time, and passes unsolicited lines on in between.
pub(super) async fn serve(port: impl AsyncRead + AsyncWrite + Unpin, shared: Shared) -> Result<()> {
    let mut unsolicited = shared.lock().await.unsolicited.subscribe();
    let mut port = BufReader::new(port);
    let mut terminal = Terminal::default();
    let mut line = Vec::new();
    loop {
        let output = tokio::select! {
            biased;
            Ok(report) = unsolicited.recv() => at::framed(&report),
            byte = port.read_u8() => match byte? {
                b'\r' => answer(&mut terminal, &std::mem::take(&mut line), &shared).await?,
                b'\n' => continue,
                byte => {
                    line.extend((line.len() < MAX_LINE_BYTES).then_some(byte));
                    continue;
                }
            },
        };
        port.write_all(output.as_bytes()).await?;
        if terminal.wants_reset {
            shared.lock().await.reset_wanted.notify_one();
            return std::future::pending().await;
        }
    }
}

async fn answer(terminal: &mut Terminal, line: &[u8], shared: &Shared) -> Result<String> {
    let line = String::from_utf8_lossy(line);
    let delay = {
        let radio = shared.lock().await;
        let conditions = &radio.modem.conditions;
        if radio.started.elapsed() < Duration::from_millis(conditions.boot_ms) {
            return Ok(String::new());
        }
        let search_ms = if at::is_network_search(&line) {
            conditions.select_ms
        } else {
            0
        };
        Duration::from_millis(conditions.answer_ms.saturating_add(search_ms))
    };
    sleep(delay).await;
    let mut radio = shared.lock().await;
    let output = terminal.answer(&mut radio.modem, &line);
    radio
        .take_effect()
        .await
        .inspect_err(|error| tracing::warn!("{error:#}"))?;
    Ok(output)
}
