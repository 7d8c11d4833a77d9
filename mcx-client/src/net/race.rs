//! Trying several servers without waiting for a dead one to time out (RFC 8305 clause 5).

use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

/// Starts the attempts in order, each when the one before has failed or has had its `head_start`,
/// and returns the first success. The error lists every failure.
pub(super) async fn first_success<T>(
    attempts: Vec<impl Future<Output = io::Result<T>>>,
    head_start: Duration,
) -> io::Result<T> {
    let mut waiting = attempts.into_iter();
    let mut running = FuturesUnordered::new();
    let mut failures = Vec::new();
    loop {
        running.extend(waiting.next());
        tokio::select! {
            biased;
            outcome = running.next() => match outcome {
                Some(Ok(success)) => return Ok(success),
                Some(Err(failure)) => failures.push(failure),
                None => break,
            },
            () = tokio::time::sleep(head_start), if waiting.len() > 0 => {}
        }
    }
    let kind = failures
        .first()
        .map_or(io::ErrorKind::NotFound, io::Error::kind);
    let causes: Vec<_> = failures.iter().map(io::Error::to_string).collect();
    Err(io::Error::new(kind, causes.join("; ")))
}
