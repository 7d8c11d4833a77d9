//! The events of each binding, between `control` and whichever connection reads them.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use obapp_api::{DynamicId, Event};

use super::lock;
use crate::control::api::StreamSerial;

/// One buffer for each binding. No method blocks.
///
/// Ids rise from 1. A buffer keeps the latest `limit` events, including delivered ones: a
/// connection can break with events still on their way, and then the application resumes.
///
/// Closures do not count towards the limit, since thousands of sessions can end in one instant.
/// They are bounded all the same: each follows an event that counts, or is of a session that was open.
#[derive(Clone)]
pub struct Streams {
    limit: Arc<AtomicUsize>,
    buffers: Arc<Mutex<HashMap<DynamicId, Arc<Mutex<Buffer>>>>>,
}

/// The application left too many events unread. Its stream is closed, and its binding must end.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the application left {0} events unread")]
pub struct Overflow(usize);

impl Streams {
    /// `limit` is the number of undelivered events that a binding may have.
    pub fn new(limit: usize) -> Self {
        Self {
            limit: Arc::new(limit.into()),
            buffers: Arc::default(),
        }
    }

    /// Starts to buffer events for `id`.
    pub fn create(&self, id: DynamicId) {
        lock(&self.buffers).entry(id).or_default();
    }

    /// Queues an event. One for a stream that is closed is dropped.
    pub fn push(&self, id: DynamicId, event: &Event) -> Result<(), Overflow> {
        let Some(buffer) = self.buffer(id) else {
            return Ok(());
        };
        let encoded = match Encoded::new(event) {
            Ok(encoded) => encoded,
            Err(error) => {
                tracing::error!(event = event.name(), %error, "cannot encode an event");
                return Ok(());
            }
        };
        let pushed = lock(&buffer).push(encoded, self.limit.load(Ordering::Relaxed));
        pushed.inspect_err(|_| self.close(id))
    }

    /// Ends the stream, once its reader has what is queued.
    pub fn close(&self, id: DynamicId) {
        let buffer = lock(&self.buffers).remove(&id);
        if let Some(buffer) = buffer {
            lock(&buffer).close();
        }
    }

    pub(super) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Ordering::Relaxed);
    }

    pub(super) fn close_all(&self) {
        for (_, buffer) in lock(&self.buffers).drain() {
            lock(&buffer).close();
        }
    }

    /// Whether a stream could resume after event `last` now.
    pub(super) fn check(&self, id: DynamicId, last: u64) -> Result<(), CannotResume> {
        let buffer = self.buffer(id).ok_or(CannotResume::Closed)?;
        lock(&buffer).check(last)
    }

    /// Reads on after event `last`, or else from the first undelivered one. Of several readers,
    /// only that with the highest serial gets events.
    pub(super) fn read(
        &self,
        id: DynamicId,
        serial: StreamSerial,
        last: Option<u64>,
    ) -> Result<Reader, CannotResume> {
        let buffer = self.buffer(id).ok_or(CannotResume::Closed)?;
        lock(&buffer).attach(serial, last)?;
        Ok(Reader { buffer, serial })
    }

    fn buffer(&self, id: DynamicId) -> Option<Arc<Mutex<Buffer>>> {
        lock(&self.buffers).get(&id).cloned()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum CannotResume {
    Closed,
    /// The event after it is no longer kept.
    Forgotten,
    /// There has been no such event; this is the latest.
    Ahead(u64),
}

pub(super) struct Reader {
    buffer: Arc<Mutex<Buffer>>,
    serial: StreamSerial,
}

impl Reader {
    /// The next event and its id; `None` once the stream is closed or replaced. Cancel-safe.
    pub async fn next(&mut self) -> Option<(u64, Arc<Encoded>)> {
        std::future::poll_fn(|cx| lock(&self.buffer).poll_next(self.serial, cx.waker())).await
    }
}

pub(super) struct Encoded {
    pub name: Box<str>,
    /// JSON, on one line.
    pub payload: Box<str>,
    /// A request that waits for the network may have caused it.
    pub follows_network: bool,
    is_closure: bool,
}

impl Encoded {
    fn new(event: &Event) -> serde_json::Result<Self> {
        let name = event.name();
        Ok(Self {
            name: name.into(),
            payload: serde_json::to_value(event)?[name].to_string().into(),
            follows_network: matches!(event, Event::Alias(_) | Event::Login(_)),
            is_closure: matches!(event, Event::SessionClosure(_)),
        })
    }
}

#[derive(Default)]
struct Buffer {
    events: VecDeque<Arc<Encoded>>,
    /// The id of the last event that is no longer kept.
    forgotten: u64,
    /// The id of the last event that was handed to a reader.
    delivered: u64,
    /// Of the events after that one, those that count towards the limit.
    unread: usize,
    reader: Option<StreamSerial>,
    waker: Option<Waker>,
    closed: bool,
}

impl Buffer {
    fn push(&mut self, event: Encoded, limit: usize) -> Result<(), Overflow> {
        self.unread += usize::from(!event.is_closure);
        if self.unread > limit {
            // A stalled reader must not pin the memory.
            self.events = VecDeque::new();
            self.close();
            return Err(Overflow(limit));
        }
        while self.events.len() >= limit && self.forgotten < self.delivered {
            self.events.pop_front();
            self.forgotten += 1;
        }
        self.events.push_back(Arc::new(event));
        self.wake();
        Ok(())
    }

    fn close(&mut self) {
        self.closed = true;
        self.wake();
    }

    fn check(&self, last: u64) -> Result<(), CannotResume> {
        let latest = self.forgotten + self.events.len() as u64;
        if last < self.forgotten {
            Err(CannotResume::Forgotten)
        } else if last > latest {
            Err(CannotResume::Ahead(latest))
        } else {
            Ok(())
        }
    }

    fn attach(&mut self, serial: StreamSerial, last: Option<u64>) -> Result<(), CannotResume> {
        if self.reader < Some(serial) {
            let last = last.unwrap_or(self.delivered);
            self.check(last)?;
            self.delivered = last;
            let undelivered = self.events.iter().skip((last - self.forgotten) as usize);
            self.unread = undelivered.filter(|event| !event.is_closure).count();
            self.reader = Some(serial);
            self.wake();
        }
        Ok(())
    }

    fn poll_next(
        &mut self,
        serial: StreamSerial,
        waker: &Waker,
    ) -> Poll<Option<(u64, Arc<Encoded>)>> {
        if self.reader != Some(serial) {
            return Poll::Ready(None);
        }
        if let Some(event) = self.events.get((self.delivered - self.forgotten) as usize) {
            self.delivered += 1;
            self.unread -= usize::from(!event.is_closure);
            return Poll::Ready(Some((self.delivered, event.clone())));
        }
        if self.closed {
            return Poll::Ready(None);
        }
        self.waker = Some(waker.clone());
        Poll::Pending
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use obapp_api::{SessionCause, SessionEnd, SessionId, UpcomingDeregistration};

    use super::*;

    fn filled(limit: usize, count: usize) -> (Streams, DynamicId) {
        let (streams, id) = (Streams::new(limit), DynamicId::random());
        streams.create(id);
        for _ in 0..count {
            streams.push(id, &event()).unwrap();
        }
        (streams, id)
    }

    fn event() -> Event {
        Event::UpcomingDeregistration(UpcomingDeregistration::new(1))
    }

    /// The ids that are ready, and whether the stream then ends.
    fn drain(reader: &mut Reader) -> (Vec<u64>, bool) {
        let ids = std::iter::from_fn(|| Some(reader.next().now_or_never()??.0)).collect();
        (ids, reader.next().now_or_never().is_some())
    }

    #[test]
    fn one_event_past_the_limit_closes_the_stream() {
        let (streams, id) = filled(1024, 1024);
        let mut reader = streams.read(id, StreamSerial(1), None).unwrap();
        assert_eq!(streams.push(id, &event()), Err(Overflow(1024)));
        assert_eq!(drain(&mut reader), (vec![], true));
        assert_eq!(streams.check(id, 0), Err(CannotResume::Closed));
    }

    #[test]
    fn closures_past_the_limit_are_all_delivered() {
        let (streams, id) = filled(4, 3);
        let end = SessionEnd::new(SessionId::random(), SessionCause::GatewayShutdown, "");
        for _ in 0..10 {
            (streams.push(id, &Event::SessionClosure(end.clone()))).unwrap();
        }
        streams.push(id, &event()).unwrap();
        let mut reader = streams.read(id, StreamSerial(1), None).unwrap();
        assert_eq!(drain(&mut reader), ((1..=14).collect(), false));
        streams.push(id, &event()).unwrap();
        assert_eq!(streams.check(id, 10), Err(CannotResume::Forgotten));
        assert_eq!(streams.check(id, 11), Ok(()));
    }

    #[test]
    fn delivered_events_make_room_and_are_kept_until_then() {
        let (streams, id) = filled(3, 3);
        let mut first = streams.read(id, StreamSerial(1), None).unwrap();
        assert_eq!(drain(&mut first), (vec![1, 2, 3], false));
        streams.push(id, &event()).unwrap();
        assert_eq!(streams.check(id, 0), Err(CannotResume::Forgotten));
        assert_eq!(streams.check(id, 5), Err(CannotResume::Ahead(4)));
        let mut second = streams.read(id, StreamSerial(2), Some(1)).unwrap();
        assert_eq!(drain(&mut first), (vec![], true));
        assert_eq!(drain(&mut second), (vec![2, 3, 4], false));
    }

    #[test]
    fn a_late_older_reader_takes_nothing() {
        let (streams, id) = filled(8, 2);
        let mut newer = streams.read(id, StreamSerial(2), Some(1)).unwrap();
        let mut older = streams.read(id, StreamSerial(1), Some(0)).unwrap();
        streams.close(id);
        assert_eq!(drain(&mut older), (vec![], true));
        assert_eq!(drain(&mut newer), (vec![2], true));
    }
}
