//! From a listening socket to an authenticated HTTP connection.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use obapp_api::ApiError;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::server::TlsStream;

use super::admission::{Handshake, Peer};
use super::linger::Lingering;
use super::{Limits, MAX_MESSAGE, PINGS_UNTIL_DEAD, Shared, http, tls};
use crate::beat::OnTheBeat;

const BACKLOG: i32 = 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const HTTP1_IDLE: Duration = Duration::from_secs(120);
const HTTP2_STREAMS: u32 = 100;
const MAX_HEADERS: u32 = 16 * 1024;

pub(crate) fn bind_all(addresses: &[SocketAddr]) -> io::Result<Vec<TcpListener>> {
    // `[::]` also takes IPv4, unless IPv4 has listeners of its own.
    let only_v6 = addresses.iter().any(SocketAddr::is_ipv4);
    addresses
        .iter()
        .map(|&address| {
            bind(address, only_v6).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
            })
        })
        .collect()
}

pub(super) async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = shared.draining() => return,
        };
        match accepted {
            Ok((tcp, from)) => {
                let handshake = shared.handshakes.begin(from.ip());
                tokio::spawn(connection(tcp, from, handshake, shared.clone()));
                // Lets a displaced handshake close its socket before the next is accepted.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                shared
                    .log
                    .warn(None, "cannot accept an OBapp connection", &error);
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn bind(address: SocketAddr, only_v6: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // The connections of a killed predecessor may still hold the port.
    socket.set_reuse_address(true)?;
    // At boot the LAN's address may be absent or tentative.
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
        socket.set_freebind_v6(true)?;
    } else {
        socket.set_freebind_v4(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

async fn connection(
    tcp: TcpStream,
    from: SocketAddr,
    mut handshake: Handshake,
    shared: Arc<Shared>,
) {
    let handshake_time = shared.limits.handshake_time;
    let secured = tokio::select! {
        secured = secure(tcp, from, &shared) => secured,
        () = sleep(handshake_time) => refuse(&shared, from, "it did not finish in time"),
        () = handshake.displaced() => refuse(&shared, from, "too many handshakes are unfinished"),
        () = shared.draining() => None,
    };
    let Some(stream) = secured else { return };
    let names = tls::peer_names(stream.get_ref().1);
    match shared.applications.connect(names.clone()) {
        Ok(peer) => {
            drop(handshake);
            tokio::select! {
                biased;
                () = shared.distrusts(&names) => {}
                () = serve(stream, Ok(Arc::new(peer)), &shared) => {}
            }
        }
        // It is told why, but stays counted as a handshake, so that it cannot pile up.
        Err(refusal) => {
            shared
                .log
                .warn(Some(from), "refused an OBapp connection", &refusal.detail);
            tokio::select! {
                _ = timeout(handshake_time, serve(stream, Err(refusal), &shared)) => {}
                () = handshake.displaced() => {}
            }
        }
    }
}

async fn secure(tcp: TcpStream, from: SocketAddr, shared: &Shared) -> Option<TlsStream<Lingering>> {
    if let Err(error) = tune(&tcp, &shared.limits) {
        return refuse(shared, from, error);
    }
    let acceptor = shared.tls.borrow().acceptor();
    match acceptor.accept(Lingering::new(tcp)).into_fallible().await {
        Ok(stream) => Some(stream),
        Err((error, mut tcp)) => {
            let refused = refuse(shared, from, tls::explain(&error));
            let _ = tcp.shutdown().await;
            refused
        }
    }
}

fn refuse<T>(shared: &Shared, from: SocketAddr, cause: impl std::fmt::Display) -> Option<T> {
    shared
        .log
        .warn(Some(from), "refused an OBapp handshake", &cause);
    None
}

fn tune(tcp: &TcpStream, limits: &Limits) -> io::Result<()> {
    let socket = SockRef::from(tcp);
    socket.set_tcp_nodelay(true)?;
    // HTTP/1.1 has no ping, so there TCP must notice a dead peer. It counts in whole seconds.
    let interval = limits.ping_interval.max(Duration::from_secs(1));
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(interval)
            .with_interval(interval),
    )?;
    socket.set_tcp_user_timeout(Some(interval * PINGS_UNTIL_DEAD))
}

async fn serve(
    stream: TlsStream<Lingering>,
    peer: Result<Arc<Peer>, ApiError>,
    shared: &Arc<Shared>,
) {
    let ping_interval = shared.limits.ping_interval;
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HTTP1_IDLE)
        .max_buf_size(MAX_MESSAGE);
    builder
        .http2()
        .timer(OnTheBeat(ping_interval))
        .keep_alive_interval(ping_interval)
        .keep_alive_timeout(ping_interval * (PINGS_UNTIL_DEAD - 1))
        .max_concurrent_streams(HTTP2_STREAMS)
        .max_header_list_size(MAX_HEADERS)
        .initial_connection_window_size(2 * MAX_MESSAGE as u32)
        .max_send_buf_size(MAX_MESSAGE);
    let service = service_fn(|request| {
        let response = http::respond(shared.clone(), peer.clone(), request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let mut draining = false;
    let result = loop {
        tokio::select! {
            biased;
            () = shared.stopped() => return,
            () = shared.draining(), if !draining => {
                draining = true;
                connection.as_mut().graceful_shutdown();
            }
            result = connection.as_mut() => break result,
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "an OBapp connection broke");
    }
}
