//! The control socket, by which the command line reaches a running gateway.
//!
//! One line of JSON each way. Both ends are this program, so the format is not an interface.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufRead, ErrorKind, Write},
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use obapp_api::{Alias, AliasRequest};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, to_value};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{mpsc, oneshot},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};
use tracing::debug;

use super::{doctor::probe::Plan, overview::Overview};
use crate::{
    control::{
        Operator,
        api::{Answer, Operation, Reply},
    },
    naming::TrainField,
    recorder::{Recorder, Selection},
};

const MAX_REQUEST: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(30);
/// How long control, and then the user plane, may take to show that they are alive.
const HEALTH_PATIENCE: Duration = Duration::from_secs(4);
const PING_PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Status,
    Health,
    Reload,
    Probe,
    Trace {
        selection: Selection,
    },
    Transition {
        domain: String,
    },
    ListAliases {
        app: String,
    },
    ActivateAlias {
        app: String,
        request: AliasRequest,
    },
    DeactivateAlias {
        app: String,
        alias: Alias,
    },
    AliasesOf {
        app: String,
        user: obapp_api::UserId,
    },
    UsersOf {
        app: String,
        alias: Alias,
    },
    /// Fields by name; `None` clears one.
    TrainData {
        fields: Vec<(String, Option<String>)>,
    },
}

/// A request on its way to the gateway's loop.
pub enum Call {
    Status(oneshot::Sender<Overview>),
    Reload(ReloadReply),
    /// Answered by [`UserPlane::ping`](crate::user_plane::UserPlane::ping).
    Ping(oneshot::Sender<bool>),
    Probe(oneshot::Sender<Plan>),
    Recorder(oneshot::Sender<Recorder>),
    Operate(Operator, oneshot::Sender<Answer>),
}

/// Takes the settings that have changed, or why none has.
pub type ReloadReply = oneshot::Sender<Result<Vec<String>, String>>;

/// Serves the socket until it is dropped.
pub struct Listener {
    path: PathBuf,
    task: JoinHandle<()>,
    _lock: File,
}

impl Listener {
    /// Fails if another gateway has the socket.
    pub fn start(path: &Path, calls: mpsc::Sender<Call>) -> Result<Self> {
        let cannot = || format!("cannot make the control socket {}", path.display());
        let lock = open_lock(path).with_context(cannot)?;
        if lock.try_lock().is_err() {
            bail!(
                "another gateway is running with the control socket {}",
                path.display()
            );
        }
        let listener = bind(path).with_context(cannot)?;
        Ok(Self {
            path: path.to_owned(),
            task: tokio::spawn(accept(listener, calls)),
            _lock: lock,
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
        let _ = fs::remove_file(&self.path);
    }
}

/// Asks the gateway behind `path`, and waits for its answer.
pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let mut stream = within_directory(path, |short| std::os::unix::net::UnixStream::connect(short))
        .map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run this as root, or in the gateway's group",
                _ => "is it running, and with this configuration?",
            };
            anyhow!(
                "cannot reach the gateway at {}: {error}; {remedy}",
                path.display()
            )
        })?;
    stream.set_read_timeout(Some(match request {
        Request::Health => 2 * HEALTH_PATIENCE + Duration::from_secs(2),
        _ => PATIENCE,
    }))?;
    let closed = || anyhow!("the gateway closed the connection; it may be stopping");
    // Not the broken pipe itself, which the command line would take for the end of its output.
    writeln!(stream, "{}", serde_json::to_string(request)?).map_err(|_| closed())?;
    let mut line = String::new();
    let read = io::BufReader::new(stream).read_line(&mut line);
    if read.context("the gateway does not answer")? == 0 {
        return Err(closed());
    }
    let answer: Result<T, String> = serde_json::from_str(&line)
        .context("cannot read the gateway's answer; restart it, if it has been upgraded")?;
    answer.map_err(|why| anyhow!(why))
}

/// Succeeds if control and the user plane both answer.
pub async fn check_health(calls: &mpsc::Sender<Call>) -> Result<()> {
    let first = timeout(HEALTH_PATIENCE, call(calls, Call::Ping)).await;
    first.map_err(|_| anyhow!("control does not answer"))??;
    // Each ping tells of the one before it.
    let answered = timeout(HEALTH_PATIENCE, async {
        loop {
            sleep(PING_PAUSE).await;
            if call(calls, Call::Ping).await? {
                return Ok(());
            }
        }
    });
    (answered.await).map_err(|_| anyhow!("the user plane does not answer"))?
}

fn open_lock(socket: &Path) -> io::Result<File> {
    if let Some(directory) = socket.parent() {
        fs::create_dir_all(directory)?;
    }
    File::create(socket.with_added_extension("lock"))
}

/// Binds under another name, so that nobody can connect before the permissions are set.
fn bind(path: &Path) -> io::Result<UnixListener> {
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    let listener = within_directory(&draft, |short| UnixListener::bind(short))?;
    fs::set_permissions(&draft, Permissions::from_mode(0o660))?;
    fs::rename(&draft, path)?;
    Ok(listener)
}

/// Reaches a socket through its directory's descriptor, since an address holds only 107 bytes.
fn within_directory<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(directory), Some(name)) if path.as_os_str().len() > 107 => {
            let directory = File::open(directory)?;
            act(&Path::new("/proc/self/fd")
                .join(directory.as_raw_fd().to_string())
                .join(name))
        }
        _ => act(path),
    }
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(timeout(PATIENCE, serve(stream, calls.clone())));
                }
                Err(error) => {
                    debug!(%error, "cannot accept on the control socket");
                    sleep(Duration::from_millis(100)).await;
                }
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn serve(mut stream: UnixStream, calls: mpsc::Sender<Call>) -> Result<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_REQUEST))
        .read_line(&mut line)
        .await?;
    let answer = answer(&line, &calls)
        .await
        .map_err(|error| format!("{error:#}"));
    let mut text = serde_json::to_vec(&answer)?;
    text.push(b'\n');
    Ok(stream.write_all(&text).await?)
}

async fn answer(line: &str, calls: &mpsc::Sender<Call>) -> Result<Value> {
    let request =
        serde_json::from_str(line).context("the running gateway does not know this command")?;
    let command = match request {
        Request::Status => return Ok(to_value(call(calls, Call::Status).await?)?),
        Request::Health => return check_health(calls).await.map(|()| Value::Null),
        Request::Reload => {
            let outcome = call(calls, Call::Reload).await?;
            return Ok(to_value(
                outcome.map_err(|why| anyhow!("nothing was reloaded:\n{why}"))?,
            )?);
        }
        Request::Probe => {
            let plan = call(calls, Call::Probe).await?;
            return Ok(to_value(plan.carry_out().await?)?);
        }
        Request::Trace { selection } => {
            let recording = call(calls, Call::Recorder).await?.read(&selection);
            return Ok(to_value(recording.map_err(|why| anyhow!(why))?)?);
        }
        Request::Transition { domain } => Operator::Transition(domain),
        Request::ListAliases { app } => Operator::Aliases(app, Operation::ListAliases),
        Request::ActivateAlias { app, request } => {
            Operator::Aliases(app, Operation::ActivateAlias(request))
        }
        Request::DeactivateAlias { app, alias } => {
            Operator::Aliases(app, Operation::DeactivateAlias(alias))
        }
        Request::AliasesOf { app, user } => Operator::Aliases(app, Operation::AliasesOf(user)),
        Request::UsersOf { app, alias } => Operator::Aliases(app, Operation::UsersOf(alias)),
        Request::TrainData { fields } => {
            let named = fields.into_iter().map(|(name, value)| {
                let field = TrainField::named(&name)
                    .with_context(|| format!("no train data is called {name:?}"))?;
                Ok((field, value))
            });
            Operator::TrainData(named.collect::<Result<_>>()?)
        }
    };
    let answer = call(calls, |reply| Call::Operate(command, reply)).await?;
    Ok(match answer.map_err(|refusal| anyhow!(refusal.detail))? {
        Reply::AliasList(list) => to_value(list)?,
        Reply::AliasOutcome(outcome) => to_value(outcome)?,
        Reply::Aliases(aliases) => to_value(aliases)?,
        Reply::Users(users) => to_value(users)?,
        Reply::TrainData(data) => to_value(data)?,
        _ => Value::Null,
    })
}

pub(super) async fn call<T>(
    calls: &mpsc::Sender<Call>,
    make: impl FnOnce(oneshot::Sender<T>) -> Call,
) -> Result<T> {
    let (reply, answer) = oneshot::channel();
    // If the queue is closed, so is `reply`.
    let _ = calls.send(make(reply)).await;
    answer.await.map_err(|_| anyhow!("the gateway is stopping"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The command line takes a broken pipe for `head` having seen enough, and exits 0.
    #[test]
    fn a_gateway_that_hangs_up_is_not_mistaken_for_a_closed_output() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("control.sock");
        let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
        let gateway = std::thread::spawn(move || drop(listener.accept()));
        // More than the socket holds, so that it is still being written.
        let domain = "x".repeat(4 << 20);

        let error = ask::<()>(&path, &Request::Transition { domain }).unwrap_err();

        gateway.join().unwrap();
        assert!(!error.is::<io::Error>(), "{error:#}");
        assert!(error.to_string().contains("closed the connection"));
    }
}
