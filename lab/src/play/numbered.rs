//! A steady stream of numbered datagrams to a remote's echo port, to count what a crossing loses.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::traffic::udp_to;
use crate::handle::Host;
use crate::plan::ECHO_PORTS;
use crate::wait;

const INTERVAL: Duration = Duration::from_millis(10);
/// After this long without an echo, the missing ones count as lost.
const STRAGGLERS: Duration = Duration::from_secs(3);
const DATAGRAM_BYTES: usize = 100;

/// Sends every 10 ms until it is finished or dropped.
pub struct Numbered {
    record: Arc<Mutex<Record>>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub sent: u64,
    /// Numbers that came back, each counted once.
    pub echoed: u64,
    pub duplicated: u64,
    /// Echoes that came after one with a higher number.
    pub reordered: u64,
    /// The longest time between two echoes.
    pub longest_gap: Duration,
}

#[derive(Default)]
struct Record {
    tally: Tally,
    seen: HashSet<u64>,
    highest: u64,
    last_echo: Option<Instant>,
    finishing: Option<Instant>,
    abandoned: bool,
}

impl Numbered {
    pub fn start(host: &Host, remote: IpAddr) -> Result<Self> {
        let socket = udp_to(host, SocketAddr::new(remote, ECHO_PORTS[0]))?;
        let record = Arc::<Mutex<Record>>::default();
        let shared = record.clone();
        let thread = Some(std::thread::spawn(move || run(&socket, &shared)));
        Ok(Self { record, thread })
    }

    pub fn tally(&self) -> Tally {
        lock(&self.record).tally
    }

    /// Waits until `count` datagrams that are not sent yet have come back.
    pub fn await_echoes(&self, count: usize) -> Result<()> {
        let first = self.tally().sent;
        wait::until_true("numbered packets to come back", || {
            let record = lock(&self.record);
            let echoed = (first..record.tally.sent).filter(|number| record.seen.contains(number));
            Ok(echoed.count() >= count)
        })
    }

    /// Stops sending, and waits for what is still on its way.
    pub fn finish(mut self) -> Tally {
        lock(&self.record).finishing = Some(Instant::now());
        self.join();
        self.tally()
    }

    fn join(&mut self) {
        if let Some(Err(panic)) = self.thread.take().map(JoinHandle::join) {
            std::panic::resume_unwind(panic);
        }
    }
}

impl Drop for Numbered {
    fn drop(&mut self) {
        lock(&self.record).abandoned = true;
        self.join();
    }
}

impl Tally {
    pub fn lost(&self) -> u64 {
        self.sent - self.echoed
    }

    /// Fails unless something was sent and all of it came back exactly once.
    pub fn flawless(self) -> Result<Self> {
        let flawless = self.sent > 0 && self.lost() == 0 && self.duplicated == 0;
        ensure!(flawless, "{self}");
        Ok(self)
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} packets, {} lost, {} duplicated, longest gap {} ms",
            self.sent,
            self.lost(),
            self.duplicated,
            self.longest_gap.as_millis()
        )
    }
}

impl Record {
    fn note_echo(&mut self, number: u64, now: Instant) {
        if number >= self.tally.sent || !self.seen.insert(number) {
            self.tally.duplicated += 1;
            return;
        }
        self.tally.echoed += 1;
        self.tally.reordered += u64::from(number < self.highest);
        self.highest = self.highest.max(number);
        if let Some(previous) = self.last_echo.replace(now) {
            self.tally.longest_gap = self.tally.longest_gap.max(now - previous);
        }
    }

    fn is_over(&self) -> bool {
        self.abandoned
            || self.finishing.is_some_and(|since| {
                let quiet_since = self.last_echo.map_or(since, |echo| echo.max(since));
                self.tally.lost() == 0 || quiet_since.elapsed() > STRAGGLERS
            })
    }
}

fn run(socket: &UdpSocket, record: &Mutex<Record>) {
    let mut due = Instant::now();
    let mut datagram = [0; DATAGRAM_BYTES];
    while !lock(record).is_over() {
        let now = Instant::now();
        if now >= due {
            // No burst to catch up after a stall.
            due = (due + INTERVAL).max(now + INTERVAL / 2);
            let mut record = lock(record);
            if record.finishing.is_none() {
                datagram[..8].copy_from_slice(&record.tally.sent.to_be_bytes());
                record.tally.sent += 1;
                // One that cannot be sent shows as lost.
                let _ = socket.send(&datagram);
            }
        }
        if is_readable(socket, due - now)
            && let Ok(DATAGRAM_BYTES) = socket.recv(&mut datagram)
            && let Some(&number) = datagram.first_chunk()
        {
            lock(record).note_echo(u64::from_be_bytes(number), Instant::now());
        }
    }
}

/// A socket's own time-out would do, but it counts in ticks of the kernel's clock.
fn is_readable(socket: &UdpSocket, patience: Duration) -> bool {
    let mut watched = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut watched, Some(patience.into()), None) == Ok(1)
}

fn lock(record: &Mutex<Record>) -> MutexGuard<'_, Record> {
    record.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_duplication_and_disorder_are_each_counted() {
        let mut record = Record::default();
        record.tally.sent = 5;
        let start = Instant::now();
        for (number, at) in [(0, 0), (2, 10), (1, 50), (2, 60), (4, 70)] {
            record.note_echo(number, start + Duration::from_millis(at));
        }
        let tally = record.tally;
        assert_eq!((tally.lost(), tally.duplicated, tally.reordered), (1, 1, 1));
        assert_eq!(tally.longest_gap, Duration::from_millis(40));
        assert!(tally.flawless().is_err());
    }
}
