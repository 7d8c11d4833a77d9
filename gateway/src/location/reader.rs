//! The task that reads the receiver.

use std::{convert::Infallible, io, time::Duration};

use serde::Serialize;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::{mpsc, watch},
    task::JoinHandle,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{Fix, Reading, freshness::Freshness, gpsd, nmea};
use crate::config::{Location, LocationSource};

const RETRY: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A peer that lost power never closes its connection.
const SILENCE: Duration = Duration::from_secs(10);
/// Well above gpsd's longest message, the list of satellites.
const LONGEST_LINE: usize = 64 * 1024;

/// Reads the configured source, if there is one, until the [`Locator`] is dropped.
///
/// Sends each new fix, and `None` once when the last one has grown stale, the receiver says that
/// it has none, or the connection ends. While `events` is full the source is not read.
pub fn start(config: &Location, events: mpsc::Sender<Option<Fix>>) -> Locator {
    let (publisher, status) = watch::channel(Status::default());
    let reader = Reader {
        events,
        status: publisher,
        max_age: config.max_age,
        freshness: Freshness::default(),
        expires: None,
    };
    let source = config.source.clone();
    let task = source.map(|source| tokio::spawn(reader.run(source)));
    Locator { task, status }
}

#[derive(Debug)]
#[must_use = "dropping it stops the reading"]
pub struct Locator {
    task: Option<JoinHandle<()>>,
    status: watch::Receiver<Status>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub connected: bool,
    pub fixes: u64,
    /// Lines that were skipped.
    pub malformed: u64,
    /// Fixes that were stale when they arrived.
    pub late: u64,
    /// Why there is no current fix.
    pub problem: Option<String>,
}

impl Locator {
    /// `None` if no source is configured.
    pub fn status(&self) -> Option<Status> {
        self.task.as_ref().map(|_| self.status.borrow().clone())
    }
}

impl Drop for Locator {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

struct Reader {
    events: mpsc::Sender<Option<Fix>>,
    status: watch::Sender<Status>,
    max_age: Duration,
    freshness: Freshness,
    /// When the fix that was sent last grows stale. `None` once it is withdrawn.
    expires: Option<Instant>,
}

impl Reader {
    async fn run(mut self, source: LocationSource) {
        let name = match &source {
            LocationSource::Gpsd(address) => format!("gpsd at {address}"),
            LocationSource::Nmea(port) => port.path.display().to_string(),
        };
        let mut warned = None;
        while !self.events.is_closed() {
            let Err(error) = self.connect_and_read(&source).await;
            self.status.send_modify(|status| status.connected = false);
            self.withdraw(&format!("cannot read {name}: {error}")).await;
            let occasion = (error.kind(), self.status.borrow().fixes);
            if warned.replace(occasion) != Some(occasion) {
                tracing::warn!(source = name, %error, "cannot read the location source");
            }
            sleep(RETRY).await;
        }
    }

    async fn connect_and_read(&mut self, source: &LocationSource) -> io::Result<Infallible> {
        match source {
            LocationSource::Gpsd(address) => {
                let mut stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
                stream.write_all(gpsd::WATCH).await?;
                let mut decoder = gpsd::Decoder::default();
                self.read(stream, |line| decoder.read(line)).await
            }
            LocationSource::Nmea(port) => {
                let port = serial2_tokio::SerialPort::open(&port.path, port.baud_rate)?;
                // What waits in the port is of unknown age.
                port.discard_input_buffer()?;
                let mut decoder = nmea::Decoder::default();
                self.read(port, |line| decoder.read(line)).await
            }
        }
    }

    async fn read(
        &mut self,
        mut input: impl AsyncRead + Unpin,
        mut decode: impl FnMut(&[u8]) -> Reading,
    ) -> io::Result<Infallible> {
        self.freshness.reconnected();
        self.status.send_modify(|status| {
            status.connected = true;
            status.problem = Some("the receiver has not reported a fix yet".to_owned());
        });
        let mut line = Vec::new();
        let mut buffer = [0; 4096];
        loop {
            let length = self.read_some(&mut input, &mut buffer).await?;
            for &byte in &buffer[..length] {
                let is_end = matches!(byte, b'\r' | b'\n');
                match line.len() {
                    0 if is_end => {}
                    LONGEST_LINE if is_end => self.take(Reading::Malformed).await,
                    _ if is_end => self.take(decode(&line)).await,
                    LONGEST_LINE => {}
                    _ => line.push(byte),
                }
                if is_end {
                    line.clear();
                }
            }
        }
    }

    /// Withdraws the last fix if it grows stale during the wait.
    async fn read_some(
        &mut self,
        input: &mut (impl AsyncRead + Unpin),
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let silent = Instant::now() + SILENCE.max(self.max_age);
        loop {
            tokio::select! {
                biased;
                () = sleep_until(self.expires.unwrap_or(silent)), if self.expires.is_some() => {
                    self.withdraw("the last fix is older than max-age").await;
                }
                length = input.read(buffer) => {
                    return match length? {
                        0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it was closed")),
                        length => Ok(length),
                    };
                }
                () = sleep_until(silent) => {
                    return Err(io::Error::new(io::ErrorKind::TimedOut, "it sends nothing"));
                }
            }
        }
    }

    async fn take(&mut self, reading: Reading) {
        let measurement = match reading {
            Reading::Measured(measurement) => measurement,
            Reading::NoFix => return self.withdraw("the receiver has no fix").await,
            Reading::Malformed => return self.status.send_modify(|status| status.malformed += 1),
            Reading::Unrelated => return,
        };
        let now = Instant::now();
        let Some(at) = self.freshness.place(measurement.time, now.into_std()) else {
            return;
        };
        let expires = Instant::from_std(at) + self.max_age;
        if expires <= now {
            self.status.send_modify(|status| status.late += 1);
            return self.withdraw("fixes arrive later than max-age").await;
        }
        if self.expires.replace(expires).is_none() {
            tracing::info!("the train's position is known");
        }
        self.status.send_modify(|status| {
            status.fixes += 1;
            status.problem = None;
        });
        self.send(Some(Fix { measurement, at })).await;
    }

    async fn withdraw(&mut self, why: &str) {
        self.status
            .send_modify(|status| status.problem = Some(why.to_owned()));
        if self.expires.take().is_some() {
            tracing::info!(why, "the train's position is unknown");
            self.send(None).await;
        }
    }

    async fn send(&self, event: Option<Fix>) {
        // It fails only when the gateway is stopping.
        let _ = self.events.send(event).await;
    }
}
