//! The `[ops]` listener: the status page, metrics and health. Nothing can be changed through it.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use http::{HeaderValue, Method, Request, Response, StatusCode, header, uri::Authority};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex, mpsc},
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    logging::{Entry, Log},
    metrics,
    overview::Overview,
    socket::{self, Call},
};
use crate::obapp;

/// Of each address. Further ones wait in the kernel.
const MAX_CONNECTIONS: usize = 32;
/// A connection carries one request, and this is for all of it.
const CONNECTION_TIME: Duration = Duration::from_secs(15);
const MAX_HEAD: usize = 16 << 10;
/// The least rest that `control` gets between two overviews, however many are asked for.
const REST: Duration = Duration::from_millis(50);
const TEXT: &str = "text/plain; charset=utf-8";
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Serves until it is dropped.
pub struct Server {
    problem: Option<String>,
    _listeners: JoinSet<()>,
}

struct Shared {
    calls: mpsc::Sender<Call>,
    log: Log,
    rested_at: Mutex<Instant>,
}

#[derive(Serialize)]
struct PageData {
    #[serde(flatten)]
    overview: Overview,
    events: Vec<Entry>,
}

impl Server {
    /// An address that is taken is a [`problem`](Self::problem), and no reason to stop a train.
    pub fn start(addresses: &[SocketAddr], calls: mpsc::Sender<Call>, log: Log) -> Self {
        let shared = Arc::new(Shared {
            calls,
            log,
            rested_at: Mutex::new(Instant::now()),
        });
        let listeners = obapp::bind_all(addresses);
        Self {
            problem: listeners.as_ref().err().map(ToString::to_string),
            _listeners: (listeners.into_iter().flatten())
                .map(|listener| accept(listener, shared.clone()))
                .collect(),
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((tcp, _)) => _ = connections.spawn(serve(tcp, shared.clone())),
                Err(_) => sleep(Duration::from_millis(100)).await,
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn serve(tcp: TcpStream, shared: Arc<Shared>) {
    let on_loopback = (tcp.local_addr()).map_or(true, |own| own.ip().to_canonical().is_loopback());
    let service = service_fn(|request| {
        let shared = shared.clone();
        async move { Ok::<_, Infallible>(shared.respond(request, on_loopback).await) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(tcp), service);
    let _ = timeout(CONNECTION_TIME, connection).await;
}

impl Shared {
    async fn respond(&self, request: Request<Incoming>, on_loopback: bool) -> Response<String> {
        let (head, _) = request.into_parts();
        // A site in the technician's browser can point a name of its own at 127.0.0.1.
        if on_loopback && !head.headers.get(header::HOST).is_some_and(names_loopback) {
            return refusal(
                StatusCode::FORBIDDEN,
                "ask for localhost or a loopback address",
            );
        }
        if ![Method::GET, Method::HEAD].contains(&head.method) {
            let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, "this is read-only");
            (response.headers_mut()).insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match self.get(head.uri.path()).await {
            Ok(Some((kind, body))) => response(StatusCode::OK, kind, body),
            Ok(None) => refusal(
                StatusCode::NOT_FOUND,
                "try /, /status.json, /metrics or /health",
            ),
            Err(why) => refusal(StatusCode::SERVICE_UNAVAILABLE, &why.to_string()),
        }
    }

    /// The content's type, and the content.
    async fn get(&self, path: &str) -> Result<Option<(&'static str, String)>> {
        Ok(Some(match path {
            "/" => (
                "text/html; charset=utf-8",
                include_str!("page/index.html").into(),
            ),
            "/page.css" => (
                "text/css; charset=utf-8",
                include_str!("page/page.css").into(),
            ),
            "/page.js" => (
                "text/javascript; charset=utf-8",
                include_str!("page/page.js").into(),
            ),
            "/status.json" => {
                let overview = self.overview().await?;
                let events = self.log.recent();
                (
                    "application/json",
                    serde_json::to_string(&PageData { overview, events })?,
                )
            }
            "/metrics" => (
                metrics::CONTENT_TYPE,
                metrics::render(&self.overview().await?)?,
            ),
            "/health" => {
                socket::check_health(&self.calls).await?;
                (TEXT, "healthy\n".into())
            }
            _ => return Ok(None),
        }))
    }

    async fn overview(&self) -> Result<Overview> {
        let mut rested_at = self.rested_at.lock().await;
        sleep_until(*rested_at).await;
        // Before asking, so that a client that hangs up at once gains nothing by it.
        *rested_at = Instant::now() + REST;
        socket::call(&self.calls, Call::Status).await
    }
}

/// With any port, since that may be an SSH tunnel's.
fn names_loopback(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

fn refusal(status: StatusCode, why: &str) -> Response<String> {
    response(status, TEXT, format!("{why}\n"))
}

fn response(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for (name, value) in HEADERS.into_iter().chain([("content-type", kind)]) {
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    response
}
