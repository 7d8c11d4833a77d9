//! Control sockets: one line of JSON in, one line of JSON out, `{"error": …}` for a refusal.

use std::io::{BufRead, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

use crate::wait::PATIENCE;

const LONGEST_REQUEST: u64 = 1 << 20;

pub struct Reply(oneshot::Sender<Result<Value>>);

/// Sends one request and blocks for its answer. A refusal is an `Err`.
pub fn request(socket: &Path, request: &impl Serialize) -> Result<Value> {
    let mut stream = std::os::unix::net::UnixStream::connect(socket)
        .with_context(|| format!("cannot connect to {}", socket.display()))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut line = String::new();
    std::io::BufReader::new(stream).read_line(&mut line)?;
    let answer: Value = serde_json::from_str(&line)
        .with_context(|| format!("no answer from {}", socket.display()))?;
    if let Some(error) = answer["error"].as_str() {
        bail!("{error}");
    }
    Ok(answer)
}

/// Binds `path`, replacing a stale socket. Callers wait while the queue is full.
pub fn listen<R>(path: &Path) -> Result<mpsc::Receiver<(R, Reply)>>
where
    R: DeserializeOwned + Send + 'static,
{
    let _ = std::fs::remove_file(path);
    let listener =
        UnixListener::bind(path).with_context(|| format!("cannot bind {}", path.display()))?;
    let (calls, receiver) = mpsc::channel(16);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(converse(stream, calls.clone()));
        }
    });
    Ok(receiver)
}

impl Reply {
    pub fn send(self, outcome: Result<impl Serialize>) {
        // The caller may have given up.
        let _ = self
            .0
            .send(outcome.and_then(|answer| Ok(serde_json::to_value(answer)?)));
    }
}

async fn converse<R: DeserializeOwned>(mut stream: UnixStream, calls: mpsc::Sender<(R, Reply)>) {
    let outcome = async {
        let mut line = String::new();
        let mut reader = BufReader::new((&mut stream).take(LONGEST_REQUEST));
        reader.read_line(&mut line).await?;
        let request = serde_json::from_str(&line)?;
        let (reply, answer) = oneshot::channel();
        let _ = calls.send((request, Reply(reply))).await;
        answer.await.context("the host is stopping")?
    };
    let answer = outcome
        .await
        .unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
    let _ = stream.write_all(format!("{answer}\n").as_bytes()).await;
}
