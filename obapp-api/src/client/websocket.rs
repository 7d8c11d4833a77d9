//! JSON-RPC 2.0 over WebSocket.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::connect::{CONNECT_TIME, Stream};
use super::{Call, Client, ClientError, Events, MAX_MESSAGE, within};
use crate::{Event, operation};

/// Callers wait while this many requests are unanswered.
const IN_FLIGHT: usize = 64;
/// Reading cannot pause, since answers share the connection with events. So the binding ends when
/// this many events are unread: twice the sessions of a trackside gateway, which can all end at once.
const UNREAD_EVENTS: usize = 8192;
/// The gateway pings every 5 s.
const SILENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug)]
pub(super) struct Link(mpsc::Sender<(Call, Waiter)>);

impl Link {
    pub async fn open(client: &Client) -> Result<(Self, Events), ClientError> {
        let Client {
            connector, role, ..
        } = client;
        let url = format!(
            "wss://{}{}{}",
            connector.authority,
            role.root(),
            operation::WEBSOCKET.target
        );
        let stream = connector.connect(b"http/1.1").await?;
        let config = WebSocketConfig::default().max_message_size(Some(MAX_MESSAGE));
        let upgrade = async {
            client_async_with_config(url, stream, Some(config))
                .await
                .map_err(broken)
        };
        let (socket, _) = within(CONNECT_TIME, upgrade).await?;
        let (call_sender, calls) = mpsc::channel(IN_FLIGHT);
        let (events, event_receiver) = mpsc::channel(UNREAD_EVENTS);
        let connection = Connection {
            socket,
            events,
            waiters: HashMap::new(),
            last_id: 0,
        };
        tokio::spawn(connection.run(calls));
        Ok((Self(call_sender), Events(event_receiver)))
    }

    pub async fn call(&self, call: Call) -> Result<Value, ClientError> {
        let (waiter, answer) = oneshot::channel();
        self.0
            .send((call, waiter))
            .await
            .map_err(|_| ClientError::Ended)?;
        answer.await.unwrap_or(Err(ClientError::Ended))
    }
}

type Waiter = oneshot::Sender<Result<Value, ClientError>>;

struct Connection {
    socket: WebSocketStream<Stream>,
    events: mpsc::Sender<Result<Event, ClientError>>,
    waiters: HashMap<u64, (&'static str, Waiter)>,
    last_id: u64,
}

#[derive(Deserialize)]
struct Incoming {
    id: Option<u64>,
    method: Option<String>,
    #[serde(default)]
    params: Value,
    #[serde(default)]
    result: Value,
    error: Option<Failure>,
}

#[derive(Deserialize)]
struct Failure {
    code: i64,
    #[serde(default)]
    data: Value,
}

impl Connection {
    async fn run(mut self, mut calls: mpsc::Receiver<(Call, Waiter)>) {
        let error = self
            .exchange(&mut calls)
            .await
            .err()
            .unwrap_or(ClientError::Ended);
        drop(calls);
        for (_, waiter) in self.waiters.into_values() {
            let _ = waiter.send(Err(error.clone()));
        }
        let _ = self.events.try_send(Err(error));
        drop(self.events);
        let _ = tokio::time::timeout(CONNECT_TIME, SinkExt::close(&mut self.socket)).await;
    }

    async fn exchange(
        &mut self,
        calls: &mut mpsc::Receiver<(Call, Waiter)>,
    ) -> Result<(), ClientError> {
        let mut has_callers = true;
        let mut deadline = Instant::now() + SILENCE;
        loop {
            self.waiters.retain(|_, (_, waiter)| !waiter.is_closed());
            tokio::select! {
                call = calls.recv(), if has_callers && self.waiters.len() < IN_FLIGHT => match call {
                    Some((call, waiter)) => within(SILENCE, self.send(call, waiter)).await?,
                    None => has_callers = false,
                },
                () = self.events.closed(), if !has_callers => return Ok(()),
                message = timeout_at(deadline, self.socket.next()) => {
                    deadline = Instant::now() + SILENCE;
                    match message.map_err(ClientError::connection)?.transpose().map_err(broken)? {
                        Some(Message::Text(text)) => self.receive(&text)?,
                        Some(Message::Close(_)) | None => return Ok(()),
                        Some(_) => {}
                    }
                }
            }
        }
    }

    async fn send(&mut self, call: Call, waiter: Waiter) -> Result<(), ClientError> {
        let method = call.operation.name;
        let mut params = call.body.unwrap_or_else(|| json!({}));
        if let Some((name, value)) = call.parameter {
            params[name] = value.into();
        }
        self.last_id += 1;
        let request =
            json!({"jsonrpc": "2.0", "id": self.last_id, "method": method, "params": params})
                .to_string();
        self.waiters.insert(self.last_id, (method, waiter));
        self.socket
            .send(Message::text(request))
            .await
            .map_err(broken)
    }

    fn receive(&mut self, text: &str) -> Result<(), ClientError> {
        let message: Incoming = serde_json::from_str(text).map_err(ClientError::protocol)?;
        if let Some(name) = message.method {
            let event = Event::from_parts(name, &message.params);
            return match self.events.try_send(Ok(event)) {
                Err(mpsc::error::TrySendError::Full(_)) => Err(ClientError::Ended),
                _ => Ok(()),
            };
        }
        let answer = match message.error {
            Some(Failure { code, data }) => Err(ClientError::refused(
                code.try_into().unwrap_or(400),
                data.to_string().as_bytes(),
            )),
            None => Ok(message.result),
        };
        // An error without an id is about a message that the gateway could not read at all.
        let Some(id) = message.id else {
            return answer.map(drop);
        };
        let Some((method, waiter)) = self.waiters.remove(&id) else {
            return Ok(());
        };
        let deregistered = method == operation::DEREGISTER.name && answer.is_ok();
        let _ = waiter.send(answer);
        if deregistered {
            Err(ClientError::Ended)
        } else {
            Ok(())
        }
    }
}

fn broken(error: tungstenite::Error) -> ClientError {
    match error {
        tungstenite::Error::Http(response) => ClientError::refused(
            response.status().as_u16(),
            response.body().as_deref().unwrap_or_default(),
        ),
        error => ClientError::Connection(error.to_string()),
    }
}
