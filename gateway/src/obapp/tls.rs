//! TLS 1.3, with a certificate required of each application.

use std::fmt;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, ServerConnection};
use tokio_rustls::TlsAcceptor;

use crate::control::api::CertificateNames;

/// The gateway's certificate and key, and the CAs that vouch for applications.
#[derive(Clone)]
pub struct Tls(Arc<ServerConfig>);

/// Names the key of `[api]` that is wrong.
#[derive(Debug, thiserror::Error)]
#[error("api.{setting}: {problem}")]
pub struct TlsError {
    setting: &'static str,
    problem: String,
}

impl Tls {
    pub fn from_pem(certificate: &[u8], key: &[u8], client_ca: &[u8]) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        for root in read_chain(client_ca).map_err(blame("client-ca"))? {
            roots.add(root).map_err(blame("client-ca"))?;
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .build()
            .map_err(blame("client-ca"))?;
        let chain = read_chain(certificate).map_err(blame("certificate"))?;
        // The parser's own message can quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key)
            .or(Err("it holds no unencrypted PEM private key"))
            .map_err(blame("key"))?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(blame("certificate"))?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .map_err(|error| format!("it cannot be used with api.certificate: {error}"))
            .map_err(blame("key"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session would skip the check of the application's certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.clone().into()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

/// The names in the certificate that the handshake verified.
pub(super) fn peer_names(connection: &ServerConnection) -> CertificateNames {
    let leaf = connection.peer_certificates().and_then(<[_]>::first);
    match leaf.map(webpki::EndEntityCert::try_from) {
        Some(Ok(leaf)) => {
            CertificateNames::new(leaf.valid_dns_names().chain(leaf.valid_uri_names()))
        }
        _ => CertificateNames::default(),
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read_chain(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err("it holds no PEM certificate"),
        chain => chain.or(Err("it is not valid PEM")),
    }
}

fn blame<E: fmt::Display>(setting: &'static str) -> impl Fn(E) -> TlsError {
    move |problem| TlsError {
        setting,
        problem: problem.to_string(),
    }
}
