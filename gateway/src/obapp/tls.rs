//! TLS 1.3, with a certificate required of each application.

use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CertificateError, RootCertStore, ServerConfig, ServerConnection};
use tokio_rustls::TlsAcceptor;

pub(super) use crate::certificates::provider;
use crate::control::api::{CertificateNames, Proof};

/// The gateway's certificate and key, and the CAs that vouch for applications.
#[derive(Clone)]
pub struct Tls {
    config: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
}

/// Names the key of `[api]` that is wrong.
#[derive(Debug, thiserror::Error)]
#[error("api.{setting}: {problem}")]
pub struct TlsError {
    setting: &'static str,
    problem: String,
}

impl Tls {
    #[cfg(test)]
    pub fn from_pem(certificate: &[u8], key: &[u8], client_ca: &[u8]) -> Result<Self, TlsError> {
        Self::with_revocations(certificate, key, client_ca, b"")
    }

    /// A list that is overdue stays in force, and an authority needs none: a train may be out of
    /// reach for months, and must still run.
    pub fn with_revocations(
        certificate: &[u8],
        key: &[u8],
        client_ca: &[u8],
        crl: &[u8],
    ) -> Result<Self, TlsError> {
        let lists =
            CertificateRevocationListDer::pem_slice_iter(crl).collect::<Result<Vec<_>, _>>();
        let mut roots = RootCertStore::empty();
        for root in read_chain(client_ca).map_err(blame("client-ca"))? {
            roots.add(root).map_err(blame("client-ca"))?;
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .with_crls(lists.map_err(blame("crl"))?)
            .allow_unknown_revocation_status()
            .build()
            .map_err(blame("crl"))?;
        let chain = read_chain(certificate).map_err(blame("certificate"))?;
        // The parser's own message can quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key)
            .or(Err("it holds no unencrypted PEM private key"))
            .map_err(blame("key"))?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(blame("certificate"))?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain, key)
            .map_err(|error| format!("it cannot be used with api.certificate: {error}"))
            .map_err(blame("key"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session would skip the check of the application's certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self {
            config: Arc::new(config),
            verifier,
        })
    }

    /// Why a peer that an earlier `Tls` accepted would be refused by this one. It is judged at the
    /// time of its handshake, so that neither an expiry nor a wrong clock ends a session.
    pub fn objection(&self, peer: &CertificateNames) -> Option<String> {
        let proof = peer.proof()?;
        let chain: Vec<_> = proof
            .chain
            .iter()
            .map(|der| CertificateDer::from(&der[..]))
            .collect();
        let (own, intermediates) = chain.split_first()?;
        let time = proof.verified_at.duration_since(SystemTime::UNIX_EPOCH);
        let time = UnixTime::since_unix_epoch(time.unwrap_or_default());
        Some(
            match self
                .verifier
                .verify_client_cert(own, intermediates, time)
                .err()?
            {
                rustls::Error::InvalidCertificate(CertificateError::Revoked) => {
                    "its certificate is revoked".into()
                }
                error => format!("its certificate is no longer trusted: {error}"),
            },
        )
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.config.clone().into()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

/// The names in the certificate that the handshake verified.
pub(super) fn peer_names(connection: &ServerConnection) -> CertificateNames {
    let chain = connection.peer_certificates().unwrap_or_default();
    let names = match chain.first().map(webpki::EndEntityCert::try_from) {
        Some(Ok(leaf)) => {
            CertificateNames::new(leaf.valid_dns_names().chain(leaf.valid_uri_names()))
        }
        _ => CertificateNames::default(),
    };
    names.proved_by(Proof {
        chain: chain.iter().map(|der| der.to_vec()).collect(),
        verified_at: SystemTime::now(),
    })
}

/// Adds the clock to a handshake that failed over a date: a box without a battery boots in the past.
pub(super) fn explain(error: &io::Error) -> String {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        )) => {
            let clock = jiff::Timestamp::try_from(SystemTime::now()).unwrap_or_default();
            format!("{error}; is the local clock right? It says {clock:.0}")
        }
        _ => error.to_string(),
    }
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
