//! Standard error as a place for the log, which must never hold up the gateway.

use std::{
    io::{self, Write},
    mem,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use nix::sys::stat::{SFlag, fstat};

/// Bytes that may wait for the reader, beside as many that are being written. Past it, entries are
/// dropped and counted.
const MAX_BACKLOG: usize = 512 << 10;
/// How long the reader gets for the last words of the process.
const PATIENCE: Duration = Duration::from_secs(1);

/// Takes each write as one entry. A thread of its own waits for the reader.
#[derive(Default)]
pub struct Spool {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

#[derive(Default)]
struct Backlog {
    text: Vec<u8>,
    /// Entries dropped after those in `text`.
    lost: u64,
    is_writing: bool,
}

impl Spool {
    /// `None` for a file. It has no reader to wait for, and written directly it has every entry up
    /// to a crash.
    pub fn for_stderr() -> io::Result<Option<Arc<Self>>> {
        let kind = SFlag::from_bits_truncate(fstat(io::stderr())?.st_mode) & SFlag::S_IFMT;
        if kind == SFlag::S_IFREG {
            return Ok(None);
        }
        let spool = Self::start(io::stderr())?;
        // The usual hook would wait for the reader, on the thread that has all the other tasks.
        let for_panics = spool.clone();
        std::panic::set_hook(Box::new(move |panic| {
            for_panics.add(format!("{panic}\n").as_bytes());
            for_panics.drain();
        }));
        Ok(Some(spool))
    }

    /// Waits until all is written, but not for long.
    pub fn drain(&self) {
        let is_busy = |backlog: &mut Backlog| backlog.is_writing || !backlog.is_empty();
        drop((self.changed).wait_timeout_while(self.lock(), PATIENCE, is_busy));
    }

    fn start(mut output: impl Write + Send + 'static) -> io::Result<Arc<Self>> {
        let spool = Arc::<Self>::default();
        let own = spool.clone();
        thread::Builder::new().name("log".into()).spawn(move || {
            loop {
                // If the reader has gone, there is nobody to tell.
                let _ = output.write_all(&own.take());
            }
        })?;
        Ok(spool)
    }

    fn add(&self, entry: &[u8]) {
        let mut backlog = self.lock();
        if backlog.lost > 0 || backlog.text.len() + entry.len() > MAX_BACKLOG {
            backlog.lost += 1;
        } else {
            backlog.text.extend(entry);
        }
        self.changed.notify_all();
    }

    /// Waits for something to write.
    fn take(&self) -> Vec<u8> {
        let mut backlog = self.lock();
        backlog.is_writing = false;
        self.changed.notify_all();
        let woken = (self.changed).wait_while(backlog, |backlog| backlog.is_empty());
        let mut backlog = woken.unwrap_or_else(PoisonError::into_inner);
        backlog.is_writing = true;
        let (mut text, lost) = (mem::take(&mut backlog.text), mem::take(&mut backlog.lost));
        if lost > 0 {
            text.extend(format!("the log was not read in time entries_lost={lost}\n").bytes());
        }
        text
    }

    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backlog {
    fn is_empty(&self) -> bool {
        self.text.is_empty() && self.lost == 0
    }
}

impl Write for &Spool {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        self.add(entry);
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_late_reader_gets_whole_entries_in_order_and_the_number_of_the_others() {
        const ENTRIES: usize = 30_000;
        let (reader, writer) = io::pipe().unwrap();
        let spool = Spool::start(writer).unwrap();
        for number in 0..ENTRIES {
            spool.add(format!("{number:0100}\n").as_bytes());
        }
        assert!(spool.lock().text.len() <= MAX_BACKLOG);

        let mut lines = BufReader::new(reader).lines();
        let (mut next, mut lost) = (0, 0);
        while next < ENTRIES {
            let line = lines.next().unwrap().unwrap();
            if let Some((_, count)) = line.split_once("entries_lost=") {
                let count: usize = count.parse().unwrap();
                (next, lost) = (next + count, lost + count);
            } else {
                assert_eq!(line, format!("{next:0100}"));
                next += 1;
            }
        }
        assert!(next == ENTRIES && lost > 0);
        spool.add(b"again\n");
        assert_eq!(lines.next().unwrap().unwrap(), "again");
    }
}
