//! An AT port, opened through its stable path whenever it is needed and not open.

use std::sync::Arc;
use std::time::Duration;

use serial2_tokio::SerialPort;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::trace;
use zeroize::Zeroizing;

use super::dialogue::{Dialogue, Heard, Refusal, name_of};
use crate::config;
use crate::radio::modem::Fault;
use crate::recorder::AtLog;

/// What came of a command that reached the module.
pub type Reply = Result<Vec<String>, Refusal>;

pub struct Port {
    config: config::SerialPort,
    answer_time: Duration,
    log: AtLog,
    /// Told of unsolicited codes, and of the port's end as a loss.
    listener: Arc<dyn Fn(Heard) + Send + Sync>,
    open: Option<Open>,
}

struct Open {
    requests: mpsc::Sender<Request>,
    _reader: JoinSet<()>,
}

struct Request {
    command: Zeroizing<String>,
    needs_line: bool,
    reply: oneshot::Sender<Reply>,
}

/// Closing a port waits for its output to drain, which on a hung module it never does.
struct Serial(SerialPort);

impl Drop for Serial {
    fn drop(&mut self) {
        let _ = self.0.discard_output_buffer();
    }
}

impl Port {
    pub fn new(
        config: &config::SerialPort,
        answer_time: Duration,
        log: AtLog,
        listener: impl Fn(Heard) + Send + Sync + 'static,
    ) -> Self {
        Self {
            config: config.clone(),
            answer_time,
            log,
            listener: Arc::new(listener),
            open: None,
        }
    }

    /// Sends a command that the module can answer by itself.
    pub async fn ask(&mut self, command: &str) -> Result<Reply, Fault> {
        self.exchange(command, false, self.answer_time).await
    }

    /// Sends a command whose reply is always one line.
    pub async fn read(&mut self, command: &str) -> Result<Result<String, Refusal>, Fault> {
        let reply = self.exchange(command, true, self.answer_time).await?;
        Ok(reply.map(|mut lines| lines.pop().unwrap_or_default()))
    }

    /// Sends a command that may take long, and that fails if the module refuses it.
    pub async fn order(&mut self, command: &str, limit: Duration) -> Result<Vec<String>, Fault> {
        self.exchange(command, false, limit)
            .await?
            .map_err(refused(command))
    }

    /// Without an answer, or if it is dropped half-way, the port is closed: a late reply must not
    /// pass for the next command's.
    async fn exchange(
        &mut self,
        command: &str,
        needs_line: bool,
        limit: Duration,
    ) -> Result<Reply, Fault> {
        let open = match self.open.take() {
            Some(open) => open,
            None => self.connect().await?,
        };
        let reply = self.send(&open, command, needs_line, limit).await?;
        self.open = Some(open);
        Ok(reply)
    }

    async fn connect(&mut self) -> Result<Open, Fault> {
        let config::SerialPort { path, baud_rate } = &self.config;
        let serial = SerialPort::open(path, *baud_rate)
            .and_then(|serial| serial.discard_input_buffer().map(|()| Serial(serial)))
            .map_err(|error| Fault::Gone(format!("cannot open {}: {error}", path.display())))?;
        let (requests, queue) = mpsc::channel(1);
        let (listener, log) = (self.listener.clone(), self.log.clone());
        let mut reader = JoinSet::new();
        reader.spawn(async move {
            if let Err(error) = serve(serial, queue, &*listener, &log).await {
                trace!(%error, "the AT port has ended");
                listener(Heard::Lost);
            }
        });
        let open = Open {
            requests,
            _reader: reader,
        };
        // The first aborts what the module may still be doing (V.250 5.6.1), and may be lost on a
        // module that is starting. The second passes over replies to all that came before.
        let _ = self.send(&open, "AT", false, self.answer_time / 5).await?;
        let _ = self.send(&open, "AT+CFUN?", true, self.answer_time).await?;
        for command in ["ATE0", "AT+CMEE=1"] {
            let _ = self.send(&open, command, false, self.answer_time).await?;
        }
        Ok(open)
    }

    async fn send(
        &mut self,
        open: &Open,
        command: &str,
        needs_line: bool,
        limit: Duration,
    ) -> Result<Reply, Fault> {
        let (path, name) = (self.config.path.display(), name_of(command));
        let (reply, replied) = oneshot::channel();
        let request = Request {
            command: Zeroizing::new([command, "\r"].concat()),
            needs_line,
            reply,
        };
        let exchange = async {
            open.requests.send(request).await.ok()?;
            replied.await.ok()
        };
        let asked = self.log.command(name, command);
        let outcome = timeout(limit, exchange).await;
        let answer = match &outcome {
            Ok(Some(Ok(lines))) => (lines.iter().map(|line| format!("{name}: {line} ")))
                .chain(["OK".into()])
                .collect(),
            Ok(Some(Err(refusal))) => format!("ERROR ({refusal})"),
            Ok(None) | Err(_) => "(no answer)".into(),
        };
        self.log.answer(asked, answer);
        trace!(command = name, ?outcome);
        match outcome {
            Ok(Some(reply)) => Ok(reply),
            Ok(None) => Err(Fault::Gone(format!("{path} has gone"))),
            Err(_) => Err(Fault::Mute(format!(
                "the module on {path} does not answer AT{name}"
            ))),
        }
    }
}

pub fn refused(command: &str) -> impl FnOnce(Refusal) -> Fault {
    move |refusal| {
        Fault::Refused(format!(
            "the module refused AT{} ({refusal})",
            name_of(command)
        ))
    }
}

async fn serve(
    serial: Serial,
    mut requests: mpsc::Receiver<Request>,
    listener: &(dyn Fn(Heard) + Send + Sync),
    log: &AtLog,
) -> std::io::Result<()> {
    let mut dialogue = Dialogue::default();
    let mut waiting = None;
    let mut buffer = [0; 1024];
    loop {
        tokio::select! {
            request = requests.recv() => {
                let Some(Request { command, needs_line, reply }) = request else {
                    return Ok(());
                };
                dialogue.begin(command.trim_end(), needs_line);
                waiting = Some(reply);
                serial.0.write_all(command.as_bytes()).await?;
            }
            read = serial.0.read(&mut buffer) => {
                let length = read?;
                if length == 0 {
                    return Err(std::io::ErrorKind::UnexpectedEof.into());
                }
                for heard in dialogue.feed(&buffer[..length]) {
                    match heard {
                        Heard::Reply(reply) => {
                            if let Some(caller) = waiting.take() {
                                let _ = caller.send(reply);
                            }
                        }
                        unsolicited => listener(unsolicited),
                    }
                }
                dialogue.codes.drain(..).for_each(|code| log.unsolicited(code));
                // A port that never stops talking must not hold up the rest of the gateway.
                tokio::task::coop::consume_budget().await;
            }
        }
    }
}
