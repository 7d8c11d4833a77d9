//! Requests over HTTP/2.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tokio::sync::Mutex;

use super::{Call, Client, ClientError, MAX_MESSAGE};

/// An event stream says something every 5 s, and then no ping is needed.
const PING_INTERVAL: Duration = Duration::from_secs(6);
const PING_PATIENCE: Duration = Duration::from_secs(9);

/// One connection, made when it is first needed and again after it breaks.
#[derive(Clone, Debug)]
pub(super) struct Link {
    client: Client,
    connection: Arc<Mutex<Option<SendRequest<Full<Bytes>>>>>,
}

impl Link {
    pub fn new(client: &Client) -> Self {
        Self {
            client: client.clone(),
            connection: Arc::default(),
        }
    }

    pub async fn call(&self, call: &Call) -> Result<Value, ClientError> {
        let body = read(self.send(call, None).await?).await?;
        if body.is_empty() {
            return Ok(Value::Null);
        }
        serde_json::from_slice(&body).map_err(ClientError::protocol)
    }

    /// Gives the body of a successful answer.
    pub async fn send(
        &self,
        call: &Call,
        last_event: Option<&str>,
    ) -> Result<Incoming, ClientError> {
        let mut request = Request::builder()
            .method(&call.operation.method)
            .uri(self.url(call));
        if call.body.is_some() {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        if let Some(id) = last_event {
            request = request.header("last-event-id", id);
        }
        let body = call.body.as_ref().map(Value::to_string).unwrap_or_default();
        let request = request.body(body.into()).map_err(ClientError::protocol)?;
        let response: Response<Incoming> = self
            .sender()
            .await?
            .send_request(request)
            .await
            .map_err(ClientError::connection)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        Err(ClientError::refused(
            status.as_u16(),
            &read(response.into_body()).await?,
        ))
    }

    fn url(&self, call: &Call) -> String {
        let mut target = call.operation.target.to_owned();
        if let Some(id) = call.dynamic_id {
            target = target.replace("{dynamicId}", &id.to_string());
        }
        if let Some((name, value)) = &call.parameter {
            let value = utf8_percent_encode(value, NON_ALPHANUMERIC).to_string();
            target = target.replace(&format!("{{{name}}}"), &value);
        }
        let Client {
            connector, role, ..
        } = &self.client;
        format!("https://{}{}{target}", connector.authority, role.root())
    }

    async fn sender(&self) -> Result<SendRequest<Full<Bytes>>, ClientError> {
        let mut current = self.connection.lock().await;
        if let Some(sender) = current.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(sender.clone());
        }
        let stream = self.client.connector.connect(b"h2").await?;
        let (sender, connection) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_PATIENCE)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(ClientError::connection)?;
        tokio::spawn(connection);
        Ok(current.insert(sender).clone())
    }
}

async fn read(body: Incoming) -> Result<Bytes, ClientError> {
    match Limited::new(body, MAX_MESSAGE).collect().await {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) => Err(ClientError::connection(&*error)),
    }
}
