//! The OBapp server: two thin front ends, HTTP and WebSocket, over the commands of `control`.
//!
//! It does TLS, parsing, the limits on size, rate and connections, and the delivery of events.
//! It decides nothing that depends on state or configuration.

mod admission;
mod dispatch;
mod http;
mod input;
mod linger;
mod listener;
mod routes;
mod streams;
#[cfg(test)]
mod tests;
mod tls;
mod websocket;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use obapp_api::Role;
use tokio::sync::{mpsc, oneshot, watch};

use self::admission::{Applications, Handshakes, LogThrottle};
use self::dispatch::Dispatcher;
pub(crate) use self::listener::bind_all;
pub use self::streams::Streams;
pub use self::tls::Tls;
use crate::control::api::{Answer, CertificateNames, Request};
pub(crate) use routes::render;

/// A request on its way to `control`. While the queue is full, requests wait their turn; one that
/// is not answered within [`Limits::answer_time`], or whose sender is dropped, gets 503.
pub type Envelope = (Request, oneshot::Sender<Answer>);

#[derive(Clone, Debug)]
pub struct Settings {
    pub role: Role,
    pub listen: Vec<SocketAddr>,
    pub tls: Tls,
    pub limits: Limits,
}

/// An application here is whoever presents one set of certificate names.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Per application, over all its connections.
    pub requests_per_second: u32,
    pub request_burst: u32,
    /// Per application.
    pub connections: usize,
    /// Unfinished TLS handshakes, in all.
    pub handshakes: usize,
    pub handshake_time: Duration,
    /// For a request's body to arrive.
    pub body_time: Duration,
    /// For `control` to answer.
    pub answer_time: Duration,
    /// Between pings and keep-alive comments. A peer that is silent for three of them is dead.
    pub ping_interval: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            requests_per_second: 200,
            request_burst: 400,
            connections: 64,
            handshakes: 256,
            handshake_time: Duration::from_secs(5),
            body_time: Duration::from_secs(10),
            answer_time: Duration::from_secs(40),
            ping_interval: Duration::from_secs(5),
        }
    }
}

/// A running server. Dropping it cuts every connection.
pub struct Server {
    addresses: Vec<SocketAddr>,
    streams: Streams,
    applications: Arc<Applications>,
    tls: watch::Sender<Tls>,
    draining: watch::Sender<bool>,
}

impl Server {
    /// Listens on every address, including those that no interface has yet.
    pub fn start(
        settings: Settings,
        streams: Streams,
        control: mpsc::Sender<Envelope>,
    ) -> io::Result<Self> {
        let Settings {
            role,
            listen,
            tls,
            limits,
        } = settings;
        let listeners = listener::bind_all(&listen)?;
        let addresses = listeners
            .iter()
            .map(|listener| listener.local_addr())
            .collect::<io::Result<_>>()?;
        let (tls, current_tls) = watch::channel(tls);
        let (draining, is_draining) = watch::channel(false);
        let applications = Arc::new(Applications::new(&limits));
        let shared = Arc::new(Shared {
            router: http::router(role),
            dispatcher: Dispatcher::new(control, streams.clone(), limits.answer_time),
            applications: applications.clone(),
            handshakes: Handshakes::new(limits.handshakes),
            log: LogThrottle::new(),
            tls: current_tls,
            draining: is_draining,
            role,
            limits,
        });
        for listener in listeners {
            tokio::spawn(listener::accept(listener, shared.clone()));
        }
        Ok(Self {
            addresses,
            streams,
            applications,
            tls,
            draining,
        })
    }

    /// Where it listens, with the real port in place of 0.
    #[cfg_attr(not(test), expect(dead_code, reason = "only tests ask for port 0"))]
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Applies to new connections, and cuts each open one whose certificate it would refuse.
    pub fn set_tls(&self, tls: Tls) {
        self.tls.send_replace(tls);
    }

    /// Changes the rate of requests, and the number of undelivered events.
    pub fn set_limits(&self, limits: &Limits, events: usize) {
        self.applications.set_rate(limits);
        self.streams.set_limit(events);
    }

    /// Stops listening, delivers the queued events, and closes each connection. Those that have
    /// not finished after `patience` are cut.
    pub async fn shutdown(self, patience: Duration) {
        self.draining.send_replace(true);
        self.streams.close_all();
        // Every task holds `Shared`, and with it a receiver.
        if tokio::time::timeout(patience, self.draining.closed())
            .await
            .is_err()
        {
            tracing::info!("cutting OBapp connections that did not finish");
        }
    }
}

/// The size of an HTTP body or a WebSocket message.
const MAX_MESSAGE: usize = 64 * 1024;
const PINGS_UNTIL_DEAD: u32 = 3;

struct Shared {
    role: Role,
    limits: Limits,
    router: axum::Router,
    dispatcher: Dispatcher,
    applications: Arc<Applications>,
    handshakes: Handshakes,
    log: LogThrottle,
    tls: watch::Receiver<Tls>,
    draining: watch::Receiver<bool>,
}

impl Shared {
    /// Resolves when shutdown begins.
    async fn draining(&self) {
        let _ = self.draining.clone().wait_for(|draining| *draining).await;
    }

    /// Resolves when the peer's certificate is no longer accepted.
    async fn distrusts(&self, peer: &CertificateNames) {
        // Nobody marks the original as seen, so this also catches a change during the handshake.
        let mut tls = self.tls.clone();
        while tls.changed().await.is_ok() {
            if let Some(why) = tls.borrow().objection(peer) {
                tracing::warn!(%peer, why, "cut an OBapp connection");
                return;
            }
        }
        std::future::pending().await
    }

    /// Resolves when the [`Server`] is gone.
    async fn stopped(&self) {
        let _ = self.draining.clone().wait_for(|_| false).await;
    }
}

/// Nothing panics while it holds one of this module's locks; if it did, serving on is the lesser evil.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
