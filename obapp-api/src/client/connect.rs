//! TLS connections to the gateway.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{ClientError, within};

pub(super) type Stream = tokio_rustls::client::TlsStream<TcpStream>;

pub(super) const CONNECT_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Connector {
    pub authority: String,
    name: ServerName<'static>,
    port: u16,
    tls: Arc<ClientConfig>,
}

impl Connector {
    pub fn new(url: &str, ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, ClientError> {
        let bad_url = || unusable("URL", "give https://HOST:PORT, with no path");
        let uri: Uri = url.parse().map_err(|_| bad_url())?;
        let (Some("https"), Some(authority), "/") = (uri.scheme_str(), uri.authority(), uri.path())
        else {
            return Err(bad_url());
        };
        // `Uri` would pass over a user, a query, and a port that is not one.
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("") => Some(443),
            rest => rest.and_then(|rest| rest.strip_prefix(':')?.parse().ok()),
        };
        let is_plain = uri.query().is_none();
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        Ok(Self {
            authority: authority.to_string(),
            name: host.try_into().map_err(|_| bad_url())?,
            port: port.filter(|_| is_plain).ok_or_else(bad_url)?,
            tls: Arc::new(tls_config(ca, certificate, key)?),
        })
    }

    pub async fn connect(&self, protocol: &[u8]) -> Result<Stream, ClientError> {
        let mut tls = ClientConfig::clone(&self.tls);
        tls.alpn_protocols = vec![protocol.to_vec()];
        let handshake = async {
            let tcp = TcpStream::connect((&*self.name.to_str(), self.port)).await?;
            tcp.set_nodelay(true)?;
            TlsConnector::from(Arc::new(tls))
                .connect(self.name.clone(), tcp)
                .await
        };
        within(CONNECT_TIME, async {
            handshake.await.map_err(ClientError::connection)
        })
        .await
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}", self.authority)
    }
}

fn tls_config(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<ClientConfig, ClientError> {
    let mut roots = RootCertStore::empty();
    for root in certificates("CA", ca)? {
        roots.add(root).map_err(|error| unusable("CA", error))?;
    }
    // The parser's own message can quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| unusable("key", "give an unencrypted private key in PEM"))?;
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let provider = rustls::crypto::ring::default_provider();
    ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(|error| unusable("TLS library", error))?
        .with_root_certificates(roots)
        .with_client_auth_cert(certificates("certificate", certificate)?, key)
        .map_err(|error| unusable("certificate and key", error))
}

fn certificates(what: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, ClientError> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem)
        .map(Result::ok)
        .collect();
    chain
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| unusable(what, "give one or more certificates in PEM"))
}

fn unusable(what: &str, why: impl fmt::Display) -> ClientError {
    ClientError::Settings(format!("cannot use the {what}: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_is_passed_over_in_silence() {
        let problem = |url| Connector::new(url, b"", b"", b"").unwrap_err().to_string();
        for url in [
            "https://gateway:84430",
            "https://[fd00::1]:8443x",
            "https://user:password@gateway",
            "https://gateway?role=trackside",
        ] {
            assert!(problem(url).contains("URL"), "{url}");
        }
        for url in ["https://gateway", "https://[fd00::1]", "https://a:8443/"] {
            assert!(problem(url).contains("CA"), "{url}");
        }
    }
}
