//! TCP and TLS listeners, for SIP and for the IdMS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tracing::{info, warn};

use super::Spec;

/// Per listener. Further connections are closed at once.
const MAX_CONNECTIONS: usize = 4096;
const HANDSHAKE: Duration = Duration::from_secs(30);
/// A train that has changed radio never closes its old connection.
const KEEPALIVE: Duration = Duration::from_secs(120);

/// Binds now, and returns the task that gives each connection to `serve`.
pub async fn tcp<S, F>(address: SocketAddr, serve: S) -> Result<impl Future<Output = ()>>
where
    S: Fn(TcpStream) -> F,
    F: Future<Output = Result<()>> + Send + 'static,
{
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    Ok(async move {
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted.and_then(|(stream, peer)| tune(&stream).map(|()| (stream, peer))) {
                Ok((stream, peer)) if connections.len() < MAX_CONNECTIONS => {
                    let connection = serve(stream);
                    connections.spawn(async move {
                        if let Err(error) = connection.await {
                            info!("connection from {peer} to {address} ended: {error:#}");
                        }
                    });
                }
                Ok((_, peer)) => warn!("{peer} refused: {address} has too many connections"),
                Err(error) => {
                    warn!("cannot accept on {address}: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    })
}

pub fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
}

pub fn tls(spec: &Spec, protocols: &[&str]) -> Result<TlsAcceptor> {
    let chain = CertificateDer::pem_file_iter(&spec.certificate)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read {}", spec.certificate.display()))?;
    let key = PrivateKeyDer::from_pem_file(&spec.key)
        .with_context(|| format!("cannot read {}", spec.key.display()))?;
    #[allow(deprecated, reason = "ring is our one provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
    Ok(Arc::new(config).into())
}

pub async fn handshake(tls: &TlsAcceptor, stream: TcpStream) -> Result<TlsStream<TcpStream>> {
    Ok(timeout(HANDSHAKE, tls.accept(stream)).await??)
}
