//! The certificate authorities of one service domain.

use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{CertificateError, ClientConfig, RootCertStore};

/// The only authorities whose word is taken for a domain's servers. Clones share one TLS session
/// cache, so a connection over a new radio resumes the session of the last.
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

/// Why a PEM text gives no trust.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TrustError(String);

impl Trust {
    /// Trusts every certificate in a PEM text, which must hold at least one.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TrustError> {
        let mut roots = RootCertStore::empty();
        for (certificate, number) in CertificateDer::pem_slice_iter(pem).zip(1..) {
            let unusable = |why: &str| TrustError(format!("certificate {number} {why}"));
            roots
                .add(certificate.map_err(|_| unusable("is not valid PEM"))?)
                .map_err(|error| unusable(&format!("cannot be used: {error}")))?;
        }
        if roots.is_empty() {
            return Err(TrustError("there is no PEM certificate in it".into()));
        }
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is our one provider"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| TrustError(error.to_string()))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self(Arc::new(config)))
    }

    pub(crate) fn client_config(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.0)
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Trust(..)")
    }
}

/// Adds the likely remedy to a failed handshake: a box without a battery boots in the past.
pub(super) fn explain_handshake(error: io::Error) -> io::Error {
    let Some(rustls::Error::InvalidCertificate(cause)) =
        error.get_ref().and_then(|inner| inner.downcast_ref())
    else {
        return error;
    };
    let remedy = match cause {
        CertificateError::Expired
        | CertificateError::ExpiredContext { .. }
        | CertificateError::NotValidYet
        | CertificateError::NotValidYetContext { .. } => "is the local clock right?",
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "it is not signed by this domain's CA"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {remedy}"))
}
