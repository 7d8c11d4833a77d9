//! What the gateway reads out of certificates and revocation lists, beyond what TLS does.

use std::sync::Arc;

use jiff::Timestamp;
use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, CertificateRevocationListDer, pem::PemObject},
};
use serde::{Deserialize, Serialize};
use x509_cert::{
    Certificate,
    crl::CertificateList,
    der::{AnyRef, Decode, Reader, SliceReader},
    time::Time,
};

/// When a certificate or a revocation list is good.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lifetime {
    /// The key that names its file, or `applications.NAME` for that of a bound application.
    pub setting: String,
    /// A revocation list's is its issuer.
    pub subject: String,
    pub revocation_list: bool,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl Lifetime {
    pub fn of_certificate(setting: &str, der: &[u8]) -> Option<Self> {
        let certificate = Certificate::from_der(der).ok()?;
        let content = certificate.tbs_certificate();
        Some(Self {
            setting: setting.to_owned(),
            subject: content.subject().to_string(),
            revocation_list: false,
            not_before: timestamp(content.validity().not_before),
            not_after: timestamp(content.validity().not_after),
        })
    }

    /// Of all that a PEM text holds.
    pub fn of_each(setting: &str, pem: &str) -> Vec<Self> {
        let certificates = in_pem::<CertificateDer<'_>>(pem);
        let certificates = certificates.filter_map(|der| Self::of_certificate(setting, &der));
        let lists = in_pem::<CertificateRevocationListDer<'_>>(pem).filter_map(|der| {
            let content = revocation_list(&der)?.tbs_cert_list;
            Some(Self {
                setting: setting.to_owned(),
                subject: content.issuer.to_string(),
                revocation_list: true,
                not_before: timestamp(content.this_update),
                not_after: timestamp(content.next_update?),
            })
        });
        certificates.chain(lists).collect()
    }
}

/// The certificates of a PEM text, without any that is damaged.
pub fn certificates(pem: &str) -> impl Iterator<Item = Certificate> {
    in_pem::<CertificateDer<'_>>(pem).filter_map(|der| Certificate::from_der(&der).ok())
}

pub fn revocation_list(der: &[u8]) -> Option<CertificateList> {
    CertificateList::from_der(der).ok()
}

/// Whether `issuer`'s key has signed `der`, a certificate or a revocation list.
pub fn is_signed_by(der: &[u8], issuer: &Certificate) -> bool {
    let Ok((content, signature)) = signed_parts(der) else {
        return false;
    };
    let key = issuer.tbs_certificate().subject_public_key_info();
    let key = key.subject_public_key.raw_bytes();
    let algorithms = provider().signature_verification_algorithms.all;
    (algorithms.iter()).any(|it| it.verify_signature(key, content, signature).is_ok())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// RFC 5280 4.1, 5.1: the content, the algorithm and the signature.
fn signed_parts(der: &[u8]) -> x509_cert::der::Result<(&[u8], &[u8])> {
    let mut parts = SliceReader::new(AnyRef::from_der(der)?.value())?;
    let content = parts.tlv_bytes()?;
    parts.tlv_bytes()?;
    let signature = x509_cert::der::asn1::BitStringRef::decode(&mut parts)?;
    Ok((content, signature.raw_bytes()))
}

fn in_pem<T: PemObject>(pem: &str) -> impl Iterator<Item = T> {
    T::pem_slice_iter(pem.as_bytes()).map_while(Result::ok)
}

/// The last day of 9999, which stands for "never", is beyond a `Timestamp`.
fn timestamp(time: Time) -> Timestamp {
    (std::time::UNIX_EPOCH + time.to_unix_duration())
        .try_into()
        .unwrap_or(Timestamp::MAX)
}
