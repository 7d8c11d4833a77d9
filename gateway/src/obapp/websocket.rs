//! The WebSocket front end: JSON-RPC 2.0 in text frames. A connection stands for one registration
//! and its event stream.
//!
//! A response precedes the events that its request caused. Most requests are answered at once, and
//! no event is sent meanwhile. One that waits for the network runs beside the rest, and holds back
//! only the kinds of event that it can cause.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, SinkExt, StreamExt};
use http::request::Parts;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use obapp_api::{ApiError, DynamicId, ErrorCause};
use serde_json::{Map, Value, json};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::admission::Peer;
use super::dispatch::{EventStream, unregistered};
use super::input::{self, Input, ill_formed, too_large};
use super::routes::{self, Action, ROUTES};
use super::streams::Encoded;
use super::{MAX_MESSAGE, PINGS_UNTIL_DEAD, Shared};
use crate::beat;
use crate::control::api::{Answer, Command, Operation, Reply};

/// Requests that wait for the network; one more is refused.
const MAX_WAITING: usize = 32;
/// When this many events are held back, the rest stay in the binding's buffer.
const MAX_HELD: usize = 64;

pub(super) fn upgrade(
    shared: Arc<Shared>,
    peer: Arc<Peer>,
    mut head: Parts,
) -> Result<Response, ApiError> {
    let not_websocket =
        || ill_formed("this route needs a WebSocket upgrade (version 13) over HTTP/1.1");
    let upgraded = head
        .extensions
        .remove::<OnUpgrade>()
        .ok_or_else(not_websocket)?;
    let request = http::Request::from_parts(head, ());
    let response = create_response_with_body(&request, Body::empty).map_err(|_| not_websocket())?;
    tokio::spawn(async move {
        let names = peer.names.clone();
        tokio::select! {
            biased;
            () = shared.distrusts(&names) => {}
            () = serve(upgraded, &shared, peer) => {}
            () = shared.stopped() => {}
        }
    });
    Ok(response)
}

async fn serve(upgraded: OnUpgrade, shared: &Shared, peer: Arc<Peer>) {
    let Ok(io) = upgraded.await else { return };
    let config = WebSocketConfig::default()
        .read_buffer_size(4096)
        .write_buffer_size(0)
        .max_write_buffer_size(1 << 20)
        .max_frame_size(Some(MAX_MESSAGE))
        .max_message_size(Some(MAX_MESSAGE));
    let mut connection = Connection {
        socket: WebSocketStream::from_raw_socket(TokioIo::new(io), Role::Server, Some(config))
            .await,
        shared,
        peer,
        dynamic_id: None,
        stream: None,
        waiting: FuturesUnordered::new(),
        unanswered: BTreeSet::new(),
        last_number: 0,
        held: VecDeque::new(),
    };
    let Err(end) = connection.run().await;
    connection.close(end).await;
}

struct Connection<'a> {
    socket: WebSocketStream<TokioIo<Upgraded>>,
    shared: &'a Shared,
    peer: Arc<Peer>,
    dynamic_id: Option<DynamicId>,
    stream: Option<EventStream>,
    /// The requests that wait for the network, each with its number.
    waiting: FuturesUnordered<BoxFuture<'static, (u64, Caller, Answer)>>,
    unanswered: BTreeSet<u64>,
    last_number: u64,
    /// Each event waits for the requests up to its number.
    held: VecDeque<(u64, Arc<Encoded>)>,
}

/// Where a response goes. JSON-RPC gives none to a request without an id.
#[derive(Clone)]
struct Caller {
    id: Option<Value>,
    method: String,
}

enum End {
    /// Nothing more can be said to the peer.
    Dead,
    Close(CloseCode, &'static str),
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<std::convert::Infallible, End> {
        let mut pings = beat::every(self.shared.limits.ping_interval);
        let mut silent_periods = 0;
        loop {
            // One read can hold thousands of frames, and other applications share this thread.
            tokio::task::consume_budget().await;
            let bound = self.stream.is_some();
            tokio::select! {
                message = self.socket.next() => {
                    silent_periods = 0;
                    self.on_message(message).await?;
                }
                event = next_event(&mut self.stream), if self.held.len() < MAX_HELD => {
                    self.on_event(event).await?;
                }
                Some((number, caller, answer)) = self.waiting.next() => {
                    self.unanswered.remove(&number);
                    self.respond(caller, answer.map(result)).await?;
                    self.release_held().await?;
                }
                _ = pings.tick() => {
                    silent_periods += 1;
                    if silent_periods >= PINGS_UNTIL_DEAD {
                        return Err(End::Dead);
                    }
                    self.send(Message::Ping(Default::default())).await?;
                }
                () = self.shared.draining(), if !bound => return Err(self.finished()),
            }
        }
    }

    async fn on_message(&mut self, message: Option<Result<Message, Error>>) -> Result<(), End> {
        match message {
            Some(Ok(Message::Text(text))) => self.on_request(text.as_bytes()).await,
            Some(Ok(Message::Binary(_))) => {
                self.refuse_unread(ill_formed("this is a binary frame: send text frames"))
                    .await
            }
            Some(Ok(Message::Close(_))) => Err(End::Close(CloseCode::Normal, "")),
            Some(Ok(_)) => Ok(()),
            Some(Err(Error::Capacity(_))) => {
                self.refuse_unread(too_large()).await?;
                Err(End::Close(
                    CloseCode::Size,
                    "the message is over the size limit",
                ))
            }
            Some(Err(Error::Utf8(_))) => Err(End::Close(CloseCode::Invalid, "text must be UTF-8")),
            Some(Err(Error::Protocol(_))) => {
                Err(End::Close(CloseCode::Protocol, "the frame breaks RFC 6455"))
            }
            Some(Err(_)) | None => Err(End::Dead),
        }
    }

    async fn on_request(&mut self, text: &[u8]) -> Result<(), End> {
        let admitted = self.peer.admit_request();
        let mut request = match input::object(text) {
            Ok(request) => request,
            Err(error) => return self.refuse_unread(admitted.err().unwrap_or(error)).await,
        };
        let id = request.remove("id");
        if matches!(
            id,
            Some(Value::Array(_) | Value::Object(_) | Value::Bool(_))
        ) {
            return self
                .refuse_unread(ill_formed("id: give a number or a string"))
                .await;
        }
        let method = request
            .get("method")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned();
        let mut caller = Caller { id, method };
        let input = arguments(request).inspect_err(|_| _ = caller.id.get_or_insert(Value::Null));
        let outcome = match admitted.and(input) {
            Ok(input) => self.call(&caller, &input).await.transpose(),
            Err(error) => Some(Err(error)),
        };
        match outcome {
            Some(outcome) => self.respond(caller, outcome).await,
            None => Ok(()),
        }
    }

    /// Gives the result, or `None` if it will come later.
    async fn call(&mut self, caller: &Caller, input: &Input) -> Result<Option<Value>, ApiError> {
        let route = ROUTES.iter().find(|route| route.name == caller.method);
        let (id, operation) = match (route.map(|route| route.action), self.dynamic_id) {
            (Some(Action::Versions), _) => return Ok(Some(routes::versions())),
            (Some(Action::Ping), _) => return Ok(Some(Value::Null)),
            (Some(Action::Bound(_)), None) if caller.method == "keepalive" => {
                return Ok(Some(Value::Null));
            }
            (Some(Action::Bound(_)), None) => {
                return Err(unregistered("this connection has no registration"));
            }
            (Some(Action::Bound(operation)), Some(id)) => (id, operation(input)?),
            (Some(Action::Register), _) => return self.register(input).await.map(Some),
            (Some(Action::OpenApi | Action::Events | Action::WebSocket) | None, _) => {
                let detail =
                    "method: there is no such method; use an operationId of the OpenAPI document";
                return Err(ApiError::new(ErrorCause::NotFound, detail));
            }
        };
        let (waits, ends) = (
            operation.waits_for_network(),
            operation == Operation::Deregister,
        );
        if waits && self.waiting.len() >= MAX_WAITING {
            let detail = format!(
                "the limit is {MAX_WAITING} requests that wait for the network: wait for an answer"
            );
            return Err(ApiError::new(ErrorCause::TooManyRequests, detail));
        }
        let answer = self
            .shared
            .dispatcher
            .submit(&self.peer.names, Command::Bound(id, operation))
            .await?;
        if waits {
            self.last_number += 1;
            let (number, caller) = (self.last_number, caller.clone());
            self.unanswered.insert(number);
            self.waiting
                .push(answer.map(move |answer| (number, caller, answer)).boxed());
            return Ok(None);
        }
        let reply = answer.await?;
        if ends {
            self.dynamic_id = None;
        }
        Ok(Some(result(reply)))
    }

    async fn register(&mut self, input: &Input) -> Result<Value, ApiError> {
        let (dispatcher, names) = (&self.shared.dispatcher, &self.peer.names);
        let reply = dispatcher
            .ask(names, Command::Register(routes::registration(input)?))
            .await?;
        if let Reply::Registered(registration) = &reply {
            self.held.clear();
            self.stream = Some(
                dispatcher
                    .open_stream(names, registration.dynamic_id, None)
                    .await?,
            );
            self.dynamic_id = Some(registration.dynamic_id);
        }
        Ok(result(reply))
    }

    async fn on_event(&mut self, event: Option<Arc<Encoded>>) -> Result<(), End> {
        match event {
            Some(event) if event.follows_network => {
                self.held.push_back((self.last_number, event));
                self.release_held().await
            }
            Some(event) => self.notify(&event).await,
            // After its own `deregister`, the application may register again on this connection.
            None if self.dynamic_id.is_none() => {
                self.stream = None;
                Ok(())
            }
            None => {
                self.give_up_waiting().await?;
                Err(self.finished())
            }
        }
    }

    async fn give_up_waiting(&mut self) -> Result<(), End> {
        while let Some(Some((_, caller, answer))) = self.waiting.next().now_or_never() {
            self.respond(caller, answer.map(result)).await?;
        }
        self.unanswered.clear();
        self.release_held().await
    }

    async fn release_held(&mut self) -> Result<(), End> {
        let oldest = self.unanswered.first().copied().unwrap_or(u64::MAX);
        while let Some((_, event)) = self.held.pop_front_if(|(number, _)| *number < oldest) {
            self.notify(&event).await?;
        }
        Ok(())
    }

    async fn notify(&mut self, event: &Encoded) -> Result<(), End> {
        let Encoded { name, payload, .. } = event;
        self.send(Message::text(format!(
            r#"{{"jsonrpc":"2.0","method":"{name}","params":{payload}}}"#
        )))
        .await
    }

    async fn refuse_unread(&mut self, error: ApiError) -> Result<(), End> {
        let caller = Caller {
            id: Some(Value::Null),
            method: String::new(),
        };
        self.respond(caller, Err(error)).await
    }

    async fn respond(
        &mut self,
        caller: Caller,
        outcome: Result<Value, ApiError>,
    ) -> Result<(), End> {
        let Some(id) = caller.id else { return Ok(()) };
        let response = match outcome {
            Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
            Err(mut error) => {
                error.resource = caller.method;
                let error = json!({"code": error.status, "message": error.detail, "data": error});
                json!({"jsonrpc": "2.0", "id": id, "error": error})
            }
        };
        self.send(Message::text(response.to_string())).await
    }

    async fn send(&mut self, message: Message) -> Result<(), End> {
        let patience = self.shared.limits.ping_interval * PINGS_UNTIL_DEAD;
        match timeout(patience, self.socket.send(message)).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(End::Dead),
        }
    }

    fn finished(&self) -> End {
        if *self.shared.draining.borrow() {
            End::Close(CloseCode::Away, "the gateway is stopping")
        } else {
            End::Close(CloseCode::Normal, "the binding has ended: register again")
        }
    }

    async fn close(mut self, end: End) {
        self.stream = None;
        let End::Close(code, reason) = end else {
            return;
        };
        let goodbye = async {
            // If the peer closed first, this is refused and the flush sends the echo instead.
            let _ = self
                .socket
                .close(Some(CloseFrame {
                    code,
                    reason: reason.into(),
                }))
                .await;
            let _ = self.socket.flush().await;
            self.socket.get_mut().shutdown().await
        };
        let _ = timeout(self.shared.limits.ping_interval, goodbye).await;
    }
}

async fn next_event(stream: &mut Option<EventStream>) -> Option<Arc<Encoded>> {
    match stream {
        Some(stream) => stream.reader.next().await.map(|(_, event)| event),
        None => std::future::pending().await,
    }
}

fn arguments(mut request: Map<String, Value>) -> Result<Input, ApiError> {
    if request
        .get("jsonrpc")
        .is_none_or(|version| version != "2.0")
    {
        return Err(ill_formed(r#"jsonrpc: give "2.0""#));
    }
    if !request.get("method").is_some_and(Value::is_string) {
        return Err(ill_formed("method: give it, as a string"));
    }
    match request.remove("params") {
        Some(Value::Object(fields)) => Ok(Input::new(fields)),
        Some(Value::Array(items)) if items.is_empty() => Ok(Input::new(Map::new())),
        Some(Value::Null) | None => Ok(Input::new(Map::new())),
        Some(_) => Err(ill_formed("params: give an object")),
    }
}

fn result(reply: Reply) -> Value {
    routes::render(&reply).1.unwrap_or_default()
}
