//! The event stream over HTTP/2, resumed when its connection breaks.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::connect::CONNECT_TIME;
use super::http2::Link;
use super::{Call, ClientError, Events, MAX_MESSAGE, within};
use crate::{DynamicId, Event, operation};

/// When this many events are unread, reading stops and the gateway's own limit applies.
const QUEUE: usize = 64;
/// The gateway's default grace time for a closed stream.
const RESUME_TIME: Duration = Duration::from_secs(10);
const RESUME_PAUSE: Duration = Duration::from_millis(200);

pub(super) async fn open(link: Link, id: DynamicId) -> Result<Events, ClientError> {
    let mut stream = Stream {
        link,
        id,
        last_event: "0".to_owned(),
    };
    let body = stream.resume().await?;
    let (sender, receiver) = mpsc::channel(QUEUE);
    tokio::spawn(async move {
        tokio::select! {
            () = sender.closed() => {}
            error = stream.follow(body, &sender) => drop(sender.send(Err(error)).await),
        }
    });
    Ok(Events(receiver))
}

type Sender = mpsc::Sender<Result<Event, ClientError>>;

struct Stream {
    link: Link,
    id: DynamicId,
    last_event: String,
}

impl Stream {
    async fn follow(&mut self, mut body: Incoming, events: &Sender) -> ClientError {
        loop {
            match self.read(body, events).await {
                Ok(()) => return ClientError::Ended,
                Err(ClientError::Connection(_)) => {}
                Err(error) => return error,
            }
            body = match self.resume().await {
                Ok(body) => body,
                Err(error) => return error,
            };
        }
    }

    async fn resume(&self) -> Result<Incoming, ClientError> {
        let call = Call::new(&operation::EVENTS).on(self.id);
        let deadline = Instant::now() + RESUME_TIME;
        loop {
            let result = within(CONNECT_TIME, self.link.send(&call, Some(&self.last_event))).await;
            let may_pass = match &result {
                Err(ClientError::Connection(_)) => true,
                Err(ClientError::Refused(error)) => matches!(error.status, 429 | 503),
                _ => false,
            };
            if !may_pass || Instant::now() > deadline {
                return result;
            }
            sleep(RESUME_PAUSE).await;
        }
    }

    async fn read(&mut self, mut body: Incoming, events: &Sender) -> Result<(), ClientError> {
        let mut parser = Parser::default();
        while let Some(frame) = body.frame().await {
            let chunk = frame
                .map_err(ClientError::connection)?
                .into_data()
                .unwrap_or_default();
            for Record { id, data } in parser.feed(&chunk)? {
                let event = serde_json::from_str(&data).map_err(ClientError::protocol)?;
                events
                    .send(Ok(event))
                    .await
                    .map_err(|_| ClientError::Ended)?;
                if let Some(id) = id {
                    self.last_event = id;
                }
            }
        }
        Ok(())
    }
}

#[derive(Debug, Default, PartialEq)]
struct Record {
    id: Option<String>,
    data: String,
}

/// The `text/event-stream` format, with lines that end in LF or CRLF.
#[derive(Default)]
struct Parser {
    line: Vec<u8>,
    record: Record,
}

impl Parser {
    fn feed(&mut self, chunk: &[u8]) -> Result<Vec<Record>, ClientError> {
        let mut records = Vec::new();
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if self.line.len() + self.record.data.len() > MAX_MESSAGE {
                return Err(ClientError::protocol("an event is larger than 4 MiB"));
            }
            if piece.ends_with(b"\n") {
                records.extend(self.end_line());
            }
        }
        Ok(records)
    }

    fn end_line(&mut self) -> Option<Record> {
        let line = std::mem::take(&mut self.line);
        let line = String::from_utf8_lossy(&line);
        if line.trim_end_matches(['\r', '\n']).is_empty() {
            return Some(std::mem::take(&mut self.record)).filter(|record| !record.data.is_empty());
        }
        match line.split_once(':') {
            Some(("id", id)) => self.record.id = Some(id.trim().to_owned()),
            Some(("data", data)) => self.record.data.push_str(data),
            _ => {}
        }
        None
    }
}

/// The check of the fuzz target `events`: a stream reads the same however it is cut, and each event
/// that is understood can be written and read again.
#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, reason = "a panic is how a check reports")]
pub fn events(stream: &[u8]) {
    let read = |size: usize| {
        let mut parser = Parser::default();
        let pieces = stream.chunks(size).map(|piece| parser.feed(piece).unwrap());
        pieces.flatten().collect::<Vec<_>>()
    };
    let records = read(usize::MAX);
    assert_eq!(records, read(1 + stream.len() % 7));
    for Record { data, .. } in records {
        if let Ok(event) = serde_json::from_str::<Event>(&data) {
            let written = serde_json::to_string(&event).unwrap();
            serde_json::from_str::<Event>(&written).unwrap();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_streams() {
        frmcs_mutations::run("events", events).unwrap();
    }

    #[test]
    fn records_survive_any_split() {
        let text = ": hello\n\nid: 7\r\nevent: x\r\ndata:[\"é\",\r\ndata:1]\r\n\r\nid: 8\ndata:cut";
        for size in 1..text.len() {
            let mut parser = Parser::default();
            let records: Vec<_> = text
                .as_bytes()
                .chunks(size)
                .flat_map(|chunk| parser.feed(chunk).unwrap())
                .collect();
            let expected = Record {
                id: Some("7".into()),
                data: "[\"é\",\r\n1]\r\n".into(),
            };
            assert_eq!(records, [expected], "in chunks of {size}");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        assert!(
            Parser::default()
                .feed(&vec![b'x'; MAX_MESSAGE + 1])
                .is_err()
        );
    }
}
