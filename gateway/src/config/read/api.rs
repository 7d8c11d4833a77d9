//! `[api]`

use std::net::SocketAddr;

use mcx_client::Secret;
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};

use crate::config::{Api, Lan, document::Value, values::Unique};

const PORT: u16 = 8443;

pub(super) fn read(value: &Value<'_>, lan: Option<&Lan>) -> Option<Api> {
    let table = value.table(&["listen", "certificate", "key", "client-ca"])?;
    let mut taken = Unique::default();
    let listen = table.optional("listen", |it| it.filled_list(|it| listen(it, &mut taken)));
    let certificate = table.required("certificate", "\"pki/gateway.pem\"", certificate);
    let chain = certificate.as_ref().map(|(_, chain)| chain.clone());
    let key = table.required("key", "{ file = \"pki/gateway.key\" }", |it| key(it, chain));
    let client_ca = table.required("client-ca", "\"pki/ca.pem\"", Value::authorities);
    let on_the_lan = lan?.addresses.iter().map(|own| (own.addr(), PORT).into());
    Some(Api {
        listen: listen.unwrap_or_else(|| on_the_lan.collect()),
        certificate: certificate?.0,
        key: key?,
        client_ca: client_ca?.0,
    })
}

fn listen(value: &Value<'_>, taken: &mut Unique<SocketAddr>) -> Option<SocketAddr> {
    let address = value.convert("an address and a port", "[fd00:1::1]:8443", |text| {
        text.parse().ok().filter(|it: &SocketAddr| it.port() != 0)
    })?;
    taken.claim(address, value, "remove one of the two")?;
    Some(address)
}

/// Its dates are not checked: the clock may be wrong when the train starts.
fn certificate(value: &Value<'_>) -> Option<(String, Vec<CertificateDer<'static>>)> {
    let pem = value.file()?;
    let remedy =
        "name a PEM file with the gateway's certificate, followed by any intermediate ones";
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let chain = chain.unwrap_or_default();
    let parses = |it: &CertificateDer<'_>| ParsedCertificate::try_from(it).is_ok();
    let sound = !chain.is_empty() && chain.iter().all(parses);
    value.ensure(
        sound,
        "it holds no X.509 v3 certificate, or a damaged one",
        remedy,
    )?;
    // This text is not handled as a secret.
    let remedy = "move the key to a file of its own, and name that in `key`";
    value.ensure(
        !pem.contains("PRIVATE KEY"),
        "it holds a private key",
        remedy,
    )?;
    Some((pem, chain))
}

fn key(value: &Value<'_>, chain: Option<Vec<CertificateDer<'static>>>) -> Option<Secret> {
    let pem = value.secret_lines()?;
    let remedy = "use an unencrypted PEM key: ECDSA P-256 or P-384, Ed25519, or RSA from 2048 bits";
    // The parser's own error may quote a line of the key.
    let usable = PrivateKeyDer::from_pem_slice(pem.expose().as_bytes())
        .ok()
        .and_then(|der| rustls::crypto::ring::sign::any_supported_type(&der).ok());
    let key = usable.or_else(|| value.fail("it holds no usable private key", remedy))?;
    value.ensure(
        CertifiedKey::new(chain?, key).keys_match().is_ok(),
        "it is not the key of `certificate`",
        "name the key for which that certificate was issued",
    )?;
    Some(pem)
}
