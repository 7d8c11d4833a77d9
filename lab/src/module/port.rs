//! The AT ports: a pseudo-terminal behind a stable link, and connections to a Unix socket.

use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe;
use tokio::time::sleep;

use super::Shared;
use super::at::{self, Terminal};
use crate::pty::Pty;

const MAX_LINE_BYTES: usize = 1024;

impl Pty {
    pub(super) async fn serve(self, shared: Shared) -> Result<()> {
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
