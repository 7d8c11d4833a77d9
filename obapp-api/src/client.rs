//! An async client. HTTP/2 and WebSocket are behind the same methods.

mod binding;
mod connect;
mod http2;
pub(crate) mod sse;
mod websocket;

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::mpsc;

pub use self::binding::Binding;
use self::connect::Connector;
use crate::operation::{self, Operation};
use crate::{ApiError, DynamicId, Event, RegisterRequest, Role};

/// Says where a gateway is and who the application is. It needs a Tokio runtime.
///
/// ```no_run
#[doc = include_str!("../examples/etcs.rs")]
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    connector: Connector,
    role: Role,
    transport: Transport,
}

/// How a [`Client`] talks to the gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// HTTP/2 with server-sent events. A broken connection is made again, and no event is lost.
    #[default]
    Http2,
    /// JSON-RPC over WebSocket. The binding lasts as long as the connection.
    WebSocket,
}

/// The events of one binding, in order. Keep it, and keep reading it, for as long as the binding
/// is wanted.
#[derive(Debug)]
pub struct Events(mpsc::Receiver<Result<Event, ClientError>>);

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The URL or a PEM text cannot be used.
    #[error("{0}")]
    Settings(String),
    /// The gateway cannot be reached, or the connection broke. A request may have taken effect.
    #[error("no connection to the gateway: {0}")]
    Connection(String),
    /// The gateway refused the request.
    #[error("the gateway refused: {0}")]
    Refused(ApiError),
    /// What the gateway sent is not OBapp.
    #[error("cannot read the gateway's answer: {0}")]
    Protocol(String),
    /// The binding has ended. Bind again.
    #[error("the binding has ended")]
    Ended,
}

impl Client {
    /// A client for the gateway at `url`, such as `https://[fd00:1::1]:8443`, whose certificate
    /// comes from the CA in `ca_pem`. Nothing is sent yet.
    pub fn new(
        url: &str,
        ca_pem: &[u8],
        certificate_pem: &[u8],
        key_pem: &[u8],
    ) -> Result<Self, ClientError> {
        Ok(Self {
            connector: Connector::new(url, ca_pem, certificate_pem, key_pem)?,
            role: Role::default(),
            transport: Transport::default(),
        })
    }

    /// Talks to a gateway in another role than [`Role::Onboard`].
    #[must_use]
    pub fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Uses another transport than [`Transport::Http2`].
    #[must_use]
    pub fn with_transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// The versions of OBapp that the gateway speaks.
    pub async fn versions(&self) -> Result<Vec<String>, ClientError> {
        let link = match self.transport {
            Transport::Http2 => Link::Http2(http2::Link::new(self)),
            Transport::WebSocket => Link::WebSocket(websocket::Link::open(self).await?.0),
        };
        link.call(Call::new(&operation::VERSIONS)).await
    }

    /// Registers the application and opens its event stream, on a connection of their own.
    pub async fn bind(&self, request: &RegisterRequest) -> Result<(Binding, Events), ClientError> {
        match self.transport {
            Transport::Http2 => {
                let link = http2::Link::new(self);
                let binding = Binding::register(Link::Http2(link.clone()), request).await?;
                let events = sse::open(link, binding.dynamic_id()).await?;
                Ok((binding, events))
            }
            Transport::WebSocket => {
                let (link, events) = websocket::Link::open(self).await?;
                Ok((
                    Binding::register(Link::WebSocket(link), request).await?,
                    events,
                ))
            }
        }
    }
}

impl Events {
    /// Waits for the next event. After an error no more will come: bind again. Cancel-safe.
    pub async fn next(&mut self) -> Result<Event, ClientError> {
        self.0.recv().await.unwrap_or(Err(ClientError::Ended))
    }
}

/// Longer than the gateway waits for the network, so that its own refusal arrives first.
const ANSWER_TIME: Duration = Duration::from_secs(45);
const MAX_MESSAGE: usize = 4 << 20;

#[derive(Clone, Debug)]
enum Link {
    Http2(http2::Link),
    WebSocket(websocket::Link),
}

impl Link {
    async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T, ClientError> {
        let answer = match self {
            Self::Http2(link) => within(ANSWER_TIME, link.call(&call)).await?,
            Self::WebSocket(link) => within(ANSWER_TIME, link.call(call)).await?,
        };
        T::deserialize(answer).map_err(ClientError::protocol)
    }
}

/// One request, in a form that either transport can send.
struct Call {
    operation: &'static Operation,
    dynamic_id: Option<DynamicId>,
    parameter: Option<(&'static str, String)>,
    body: Option<Value>,
}

impl Call {
    fn new(operation: &'static Operation) -> Self {
        Self {
            operation,
            dynamic_id: None,
            parameter: None,
            body: None,
        }
    }

    fn on(self, dynamic_id: DynamicId) -> Self {
        Self {
            dynamic_id: Some(dynamic_id),
            ..self
        }
    }

    fn parameter(self, name: &'static str, value: impl fmt::Display) -> Self {
        Self {
            parameter: Some((name, value.to_string())),
            ..self
        }
    }

    fn body(self, body: impl Serialize) -> Self {
        Self {
            body: Some(serde_json::json!(body)),
            ..self
        }
    }
}

impl ClientError {
    fn connection(error: impl std::error::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
            error.source()
        });
        Self::Connection(
            causes
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(": "),
        )
    }

    fn protocol(error: impl fmt::Display) -> Self {
        Self::Protocol(error.to_string())
    }

    fn refused(status: u16, body: &[u8]) -> Self {
        match serde_json::from_slice(body) {
            Ok(error) => Self::Refused(ApiError { status, ..error }),
            Err(_) => Self::Protocol(format!("status {status} without an error body")),
        }
    }
}

async fn within<T>(
    time: Duration,
    work: impl Future<Output = Result<T, ClientError>>,
) -> Result<T, ClientError> {
    let late = |_| ClientError::Connection(format!("no answer in {} s", time.as_secs()));
    tokio::time::timeout(time, work).await.map_err(late)?
}
