//! What a remote offers to the packets that reach it: echo, DNS and a web page.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use axum::Router;
use axum::response::Html;
use axum::routing::get;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream, UdpSocket};

use super::Spec;
use crate::domain::dns;
use crate::plan::ECHO_PORTS;

/// Returns once all listen, with the number of datagrams that have come to be echoed.
pub async fn start(spec: &Spec) -> Result<Arc<AtomicU64>> {
    let datagrams = Arc::<AtomicU64>::default();
    // A socket for each address, so that a datagram is answered from where it was sent to.
    for &ip in &spec.addresses {
        for port in ECHO_PORTS {
            let address = SocketAddr::new(ip, port);
            let context = || format!("cannot listen on {address}");
            let listener = TcpListener::bind(address).await.with_context(context)?;
            let socket = UdpSocket::bind(address).await.with_context(context)?;
            tokio::spawn(echo_connections(listener));
            tokio::spawn(echo_datagrams(socket, datagrams.clone()));
        }
        if let Some(page) = &spec.page {
            let site = Router::new().route("/", get(Html(page.clone())));
            tokio::spawn(axum::serve(TcpListener::bind((ip, 80)).await?, site).into_future());
        }
    }
    if !spec.records.is_empty() {
        let server = dns::Server::bind(&spec.addresses, 53, spec.records.clone()).await?;
        tokio::spawn(server.run());
    }
    Ok(datagrams)
}

async fn echo_connections(listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => drop(tokio::spawn(async move {
                let echoed = echo(stream).await;
                tracing::info!(%peer, ?echoed, "TCP connection ended");
            })),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        }
    }
}

async fn echo(mut stream: TcpStream) -> std::io::Result<u64> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.split();
    tokio::io::copy_buf(&mut BufReader::with_capacity(1 << 16, reader), &mut writer).await
}

async fn echo_datagrams(socket: UdpSocket, count: Arc<AtomicU64>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
        count.fetch_add(1, Ordering::Relaxed);
        if let Err(error) = socket.send_to(&buffer[..length], peer).await {
            tracing::debug!(%peer, %error, "datagram not echoed");
        }
    }
}
