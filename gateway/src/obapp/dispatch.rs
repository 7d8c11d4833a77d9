//! The front ends' way to `control`.

use std::sync::Mutex;
use std::time::Duration;

use obapp_api::{ApiError, DynamicId, ErrorCause};
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::mpsc::{self, Permit};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::input::ill_formed;
use super::streams::{CannotResume, Reader, Streams};
use super::{Envelope, lock};
use crate::control::api::{Answer, CertificateNames, Command, Operation, Request, StreamSerial};

pub(super) struct Dispatcher {
    control: mpsc::Sender<Envelope>,
    streams: Streams,
    answer_time: Duration,
    last_serial: Mutex<u64>,
}

/// An open event stream. `control` hears of it when this is dropped.
pub(super) struct EventStream {
    pub reader: Reader,
    _notice: CloseNotice,
}

impl Dispatcher {
    pub fn new(control: mpsc::Sender<Envelope>, streams: Streams, answer_time: Duration) -> Self {
        Self {
            control,
            streams,
            answer_time,
            last_serial: Mutex::new(0),
        }
    }

    pub async fn ask(&self, peer: &CertificateNames, command: Command) -> Answer {
        self.submit(peer, command).await?.await
    }

    /// Queues a command, and gives the wait for its answer.
    pub async fn submit(
        &self,
        peer: &CertificateNames,
        command: Command,
    ) -> Result<impl Future<Output = Answer> + use<>, ApiError> {
        Ok(self.send(self.reserve().await?, peer, command))
    }

    pub async fn open_stream(
        &self,
        peer: &CertificateNames,
        id: DynamicId,
        last_event: Option<u64>,
    ) -> Result<EventStream, ApiError> {
        // Checked first, so that a bad attempt does not replace a stream that works.
        if let Some(Err(problem)) = last_event.map(|last| self.streams.check(id, last)) {
            return Err(self.explain(peer, id, problem).await);
        }
        let permit = self.reserve().await?;
        let (serial, answer) = {
            // Held while sending, so that serials reach `control` in order.
            let mut last_serial = lock(&self.last_serial);
            *last_serial += 1;
            let serial = StreamSerial(*last_serial);
            (
                serial,
                self.send(
                    permit,
                    peer,
                    Command::Bound(id, Operation::OpenStream(serial)),
                ),
            )
        };
        let notice = CloseNotice {
            control: self.control.clone(),
            request: Request {
                peer: peer.clone(),
                command: Command::Bound(id, Operation::StreamClosed(serial)),
            },
        };
        answer.await?;
        match self.streams.read(id, serial, last_event) {
            Ok(reader) => Ok(EventStream {
                reader,
                _notice: notice,
            }),
            Err(problem) => Err(self.explain(peer, id, problem).await),
        }
    }

    /// Only the binding's owner learns what is wrong with its stream, so `control` is asked first.
    async fn explain(
        &self,
        peer: &CertificateNames,
        id: DynamicId,
        problem: CannotResume,
    ) -> ApiError {
        if let Err(refusal) = self
            .ask(peer, Command::Bound(id, Operation::Keepalive))
            .await
        {
            return refusal;
        }
        match problem {
            CannotResume::Closed => unregistered("this registration has ended"),
            CannotResume::Ahead(latest) => ill_formed(format!(
                "Last-Event-ID: the latest event is {latest}; give the id of one that was received"
            )),
            CannotResume::Forgotten => {
                let _ = self
                    .ask(peer, Command::Bound(id, Operation::StreamOverflowed))
                    .await;
                unregistered("Last-Event-ID: the events after it are no longer kept")
            }
        }
    }

    async fn reserve(&self) -> Result<Permit<'_, Envelope>, ApiError> {
        patiently(self.answer_time, self.control.reserve()).await
    }

    fn send(
        &self,
        permit: Permit<'_, Envelope>,
        peer: &CertificateNames,
        command: Command,
    ) -> impl Future<Output = Answer> + use<> {
        let (sender, answer) = oneshot::channel();
        permit.send((
            Request {
                peer: peer.clone(),
                command,
            },
            sender,
        ));
        let time = self.answer_time;
        async move { patiently(time, answer).await? }
    }
}

pub(super) fn unregistered(why: &str) -> ApiError {
    ApiError::new(
        ErrorCause::Unregistered,
        format!("{why}: register to get a new dynamicId"),
    )
}

struct CloseNotice {
    control: mpsc::Sender<Envelope>,
    request: Request,
}

impl Drop for CloseNotice {
    fn drop(&mut self) {
        let envelope = (self.request.clone(), oneshot::channel().0);
        // Losing it would keep a dead application bound, so it waits for room.
        if let Err(TrySendError::Full(envelope)) = self.control.try_send(envelope)
            && let Ok(runtime) = Handle::try_current()
        {
            let control = self.control.clone();
            runtime.spawn(async move { control.send(envelope).await.is_ok() });
        }
    }
}

async fn patiently<T, E>(
    time: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, ApiError> {
    let detail = match timeout(time, work).await {
        Ok(Ok(done)) => return Ok(done),
        Ok(Err(_)) => "the gateway gave up on the request, or is stopping: try again".to_owned(),
        Err(_) => format!(
            "no outcome within {time:?}; the request may yet take effect: check, then try again"
        ),
    };
    Err(ApiError::new(ErrorCause::Unavailable, detail))
}
