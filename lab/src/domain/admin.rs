//! The admin socket: one line of JSON in, one line of JSON out.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_REQUEST: u64 = 64 * 1024;

type Job = (Value, oneshot::Sender<Result<Value>>);

/// Sends one request and blocks for its answer. A refusal is an `Err`.
pub fn request(socket: &Path, request: &Value) -> Result<Value> {
    let mut stream = UnixStream::connect(socket)
        .with_context(|| format!("cannot connect to {}", socket.display()))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    let answer: Value = serde_json::from_str(&line).context("the domain did not answer")?;
    if let Some(error) = answer["error"].as_str() {
        bail!("{error}");
    }
    Ok(answer)
}

pub(super) struct Socket {
    jobs: mpsc::Receiver<Job>,
    _task: JoinSet<()>,
}

impl Socket {
    pub fn bind(path: &Path) -> Result<Self> {
        // A killed predecessor leaves its socket behind.
        let _ = std::fs::remove_file(path);
        let listener = UnixListener::bind(path)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        // Each connection waits for its turn.
        let (sender, jobs) = mpsc::channel(1);
        let mut task = JoinSet::new();
        task.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(timeout(PATIENCE, serve(stream, sender.clone())));
            }
        });
        Ok(Self { jobs, _task: task })
    }

    pub async fn next(&mut self) -> Option<Job> {
        self.jobs.recv().await
    }
}

async fn serve(mut stream: tokio::net::UnixStream, jobs: mpsc::Sender<Job>) -> Result<()> {
    let mut line = String::new();
    let mut reader = tokio::io::BufReader::new((&mut stream).take(MAX_REQUEST));
    reader.read_line(&mut line).await?;
    let answer = match serde_json::from_str(&line) {
        Ok(request) => {
            let (sender, answer) = oneshot::channel();
            let _ = jobs.send((request, sender)).await;
            answer.await?
        }
        Err(error) => Err(error).context("the request is not JSON"),
    };
    let answer = answer.unwrap_or_else(|error| json!({"error": format!("{error:#}")}));
    Ok(stream.write_all(format!("{answer}\n").as_bytes()).await?)
}
