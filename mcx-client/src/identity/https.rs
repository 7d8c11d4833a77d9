//! HTTP/1.1 over TLS through one path.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use zeroize::Zeroizing;

use super::error::{IdentityError, oauth_refusal};
use super::json;
use super::url::Url;
use crate::net::{Endpoint, Path, Trust};
use crate::observe::{self, Observer};
use crate::secret::Secret;

const MAX_REPLY_BYTES: usize = 64 * 1024;
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// A train cannot do without its radio for longer on a server's word alone.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);

/// The connection of one login or refresh. It serves all the steps, and closes when dropped:
/// one kept for longer would have to be found dead after the next tunnel.
pub(super) struct Https {
    path: Path,
    trust: Trust,
    open: Option<Connection>,
    observer: Option<Observer>,
}

pub(super) struct Request {
    pub url: Url,
    /// With a form the request is a POST.
    pub form: Option<Secret>,
    pub accept: &'static str,
    pub credentials: Option<(HeaderName, Secret)>,
}

pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

struct Connection {
    origin: Endpoint,
    sender: http1::SendRequest<Full<Bytes>>,
    _driver: JoinSet<hyper::Result<()>>,
}

impl Https {
    pub fn new(path: &Path, trust: &Trust, observer: Option<Observer>) -> Self {
        Self {
            path: path.clone(),
            trust: trust.clone(),
            open: None,
            observer,
        }
    }

    /// A status that means "not now" is an error; the caller judges all others.
    pub async fn send(&mut self, request: &Request) -> Result<Reply, IdentityError> {
        let (url, observer) = (&request.url, self.observer.clone());
        if let Some(observer) = &observer {
            let whole = format!("https://{}{}", url.authority(), url.request_target());
            let form = request.form.as_ref().map(Secret::expose);
            observer.show(observe::http::request(&whole, form));
        }
        let outcome = self.fetch(request).await;
        if let Some(observer) = &observer {
            observer.show(match &outcome {
                Ok(reply) => {
                    observe::http::reply(reply.status, reply.header(header::LOCATION), &reply.body)
                }
                Err(error) => observe::http::failure(&error.to_string(), &url.to_string()),
            });
        }
        outcome?.unless_unavailable(url)
    }

    async fn fetch(&mut self, request: &Request) -> Result<Reply, IdentityError> {
        let mut reusable = self
            .open
            .take()
            .filter(|open| open.origin == request.url.origin);
        loop {
            let is_reused = reusable.is_some();
            let mut connection = match reusable.take() {
                Some(connection) => connection,
                None => self.connect(&request.url.origin).await?,
            };
            let exchange = connection.exchange(request, is_reused);
            let outcome = tokio::time::timeout(REPLY_TIMEOUT, exchange)
                .await
                .map_err(|_| {
                    let seconds = REPLY_TIMEOUT.as_secs();
                    IdentityError::unreachable(format!(
                        "no answer from {} in {seconds} s",
                        request.url
                    ))
                })?;
            if let Some(reply) = outcome? {
                self.open = Some(connection);
                return Ok(reply);
            }
        }
    }

    pub async fn get_json(&mut self, url: &Url) -> Result<Bytes, IdentityError> {
        let reply = self.send(&Request::json(url)).await?;
        match reply.status {
            StatusCode::OK => Ok(reply.body),
            status => Err(IdentityError::invalid(format!("{url} answered {status}"))),
        }
    }

    async fn connect(&self, origin: &Endpoint) -> Result<Connection, IdentityError> {
        let stream = self.path.dial_tls(origin, &self.trust).await;
        let stream = stream.map_err(|error| IdentityError::unreachable(error.to_string()))?;
        let (sender, connection) = http1::Builder::new()
            .max_buf_size(MAX_REPLY_BYTES)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| broken(&error))?;
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        Ok(Connection {
            origin: origin.clone(),
            sender,
            _driver: driver,
        })
    }
}

impl Connection {
    /// `None` if the server had closed a reused connection and the request is safe to send again.
    async fn exchange(
        &mut self,
        request: &Request,
        is_reused: bool,
    ) -> Result<Option<Reply>, IdentityError> {
        if self.sender.ready().await.is_err() && is_reused {
            return Ok(None);
        }
        let response = match self.sender.try_send_request(request.encode()?).await {
            Ok(response) => response,
            Err(failure)
                if is_reused && (failure.message().is_some() || request.form.is_none()) =>
            {
                return Ok(None);
            }
            Err(failure) => return Err(broken(&failure.into_error())),
        };
        let (head, body) = response.into_parts();
        let body = match Limited::new(body, MAX_REPLY_BYTES).collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => {
                let why = format!("the reply of {} exceeds the limit of 64 KiB", request.url);
                return Err(IdentityError::invalid(why));
            }
            Err(error) => return Err(broken(&*error)),
        };
        Ok(Some(Reply {
            status: head.status,
            headers: head.headers,
            body,
        }))
    }
}

impl Request {
    pub fn json(url: &Url) -> Self {
        Self {
            url: url.clone(),
            form: None,
            accept: "application/json",
            credentials: None,
        }
    }

    fn encode(&self) -> Result<http::Request<Full<Bytes>>, IdentityError> {
        let mut request = http::Request::builder()
            .uri(self.url.request_target())
            .header(header::HOST, self.url.authority())
            .header(header::USER_AGENT, env!("CARGO_PKG_NAME"))
            .header(header::ACCEPT, self.accept);
        if let Some((name, value)) = &self.credentials {
            request = request.header(name, value.expose());
        }
        let mut body = Bytes::new();
        if let Some(form) = &self.form {
            request = request
                .method(Method::POST)
                .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
            body = Bytes::from_owner(Zeroizing::new(form.expose().as_bytes().to_vec()));
        }
        request.body(Full::new(body)).map_err(|error| {
            IdentityError::invalid(format!("cannot make a request for {}: {error}", self.url))
        })
    }
}

impl Reply {
    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The server's clock.
    pub fn date(&self) -> Option<SystemTime> {
        httpdate::parse_http_date(self.header(header::DATE)?).ok()
    }

    /// RFC 9110 clause 10.2.3
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header(header::RETRY_AFTER)?;
        let wait = value.parse().map(Duration::from_secs).ok().or_else(|| {
            let now = self.date().unwrap_or_else(SystemTime::now);
            httpdate::parse_http_date(value)
                .ok()?
                .duration_since(now)
                .ok()
        })?;
        Some(wait.min(MAX_RETRY_AFTER))
    }

    /// The error in the body, if that is one (RFC 6749 clause 5.2).
    pub fn oauth_error(&self, secrets: &[&Secret]) -> Option<IdentityError> {
        #[derive(serde::Deserialize)]
        struct Body {
            error: String,
            error_description: Option<String>,
        }
        let body: Body = json::parse(&self.body, "the error").ok()?;
        Some(oauth_refusal(
            &body.error,
            body.error_description.as_deref(),
            secrets,
        ))
    }

    fn unless_unavailable(self, url: &Url) -> Result<Self, IdentityError> {
        match self.status.as_u16() {
            408 | 429 | 500.. => {
                let error = IdentityError::unreachable(format!("{url} answered {}", self.status));
                Err(error.with_retry_after(self.retry_after()))
            }
            _ => Ok(self),
        }
    }
}

fn broken(error: &dyn std::error::Error) -> IdentityError {
    IdentityError::unreachable(match error.source() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    })
}
