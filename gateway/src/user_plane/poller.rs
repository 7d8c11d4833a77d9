//! Waits for the TUN devices and the sockets.
//!
//! It is level-triggered: a source that has more than its share is simply ready again, behind the
//! others.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{LANES, LegId};

const EVENTS: usize = 64;
/// Leg ids count up from zero, and never get here.
const FIRST_LANE: u64 = WAKE - LANES as u64;
const WAKE: u64 = u64::MAX;

pub struct Poller {
    epoll: Epoll,
    wake: EventFd,
}

#[derive(Clone, Copy)]
pub enum Source {
    Lane(usize),
    Leg(LegId),
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let wake = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&wake, EpollEvent::new(EpollFlags::EPOLLIN, WAKE))?;
        Ok(Self { epoll, wake })
    }

    pub fn add(&self, file: impl AsFd, source: Source) -> io::Result<()> {
        Ok(self.epoll.add(file, source.event(EpollFlags::EPOLLIN))?)
    }

    /// Adds a source that is not reported until it is unmuted.
    pub fn add_muted(&self, file: impl AsFd, source: Source) -> io::Result<()> {
        Ok(self
            .epoll
            .add(file, source.event(EpollFlags::EPOLLONESHOT))?)
    }

    pub fn unmute(&self, file: impl AsFd, source: Source) -> io::Result<()> {
        Ok(self
            .epoll
            .modify(file, &mut source.event(EpollFlags::EPOLLIN))?)
    }

    /// Closing is not enough while a child process that is being started shares the file.
    pub fn remove(&self, file: impl AsFd) {
        let _ = self.epoll.delete(file);
    }

    /// Makes `wait` return.
    pub fn wake(&self) {
        // It fails only if the counter is full, which wakes the thread too.
        let _ = self.wake.write(1);
    }

    /// Sleeps until something is ready, and lists it in `ready`.
    pub fn wait(&self, ready: &mut Vec<Source>, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.and_then(|timeout| timeout.try_into().ok());
        let mut events = [EpollEvent::empty(); EVENTS];
        let count = match self
            .epoll
            .wait(&mut events, timeout.unwrap_or(EpollTimeout::NONE))
        {
            Err(Errno::EINTR) => 0,
            outcome => outcome?,
        };
        ready.clear();
        for event in &events[..count] {
            match event.data() {
                WAKE => _ = self.wake.read(),
                id @ FIRST_LANE.. => ready.push(Source::Lane((id - FIRST_LANE) as usize)),
                id => ready.push(Source::Leg(LegId(id))),
            }
        }
        Ok(())
    }
}

impl Source {
    fn event(self, flags: EpollFlags) -> EpollEvent {
        match self {
            Self::Lane(lane) => EpollEvent::new(flags, FIRST_LANE + lane as u64),
            Self::Leg(id) => EpollEvent::new(flags, id.0),
        }
    }
}
