//! `[api]` and `[ops]`

use std::net::{Ipv4Addr, SocketAddr};

use mcx_client::Secret;
use rustls::{
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};

use crate::{
    certificates,
    config::{
        Api, Lan, Ops,
        document::{Table, Value},
        values::Unique,
    },
};

const PORT: u16 = 8443;
const OPS_PORT: u16 = 9780;

pub(super) fn read(value: &Value<'_>, lan: Option<&Lan>) -> Option<Api> {
    let table = value.table(&["listen", "certificate", "key", "client-ca", "crl"])?;
    let mut taken = Unique::default();
    let listen = table.optional("listen", |it| it.filled_list(|it| listen(it, &mut taken)));
    let certificate = table.required("certificate", "\"pki/gateway.pem\"", certificate);
    let chain = certificate.as_ref().map(|(_, chain)| chain.clone());
    let key = table.required("key", "{ file = \"pki/gateway.key\" }", |it| key(it, chain));
    let client_ca = table.required("client-ca", "\"pki/ca.pem\"", Value::authorities);
    let crl = table.optional("crl", |it| revocation_lists(it, &client_ca.as_ref()?.0));
    let on_the_lan = lan?.addresses.iter().map(|own| (own.addr(), PORT).into());
    Some(Api {
        listen: listen.unwrap_or_else(|| on_the_lan.collect()),
        certificate: certificate?.0,
        key: key?,
        client_ca: client_ca?.0,
        crl: crl.unwrap_or_default(),
    })
}

pub(super) fn ops(root: &Table<'_>, api: Option<&Api>) -> Ops {
    let mut taken = Unique::default();
    let own_address = |value: &Value<'_>| {
        let address = listen(value, &mut taken)?;
        let free = api.is_none_or(|api| !api.listen.contains(&address));
        value.ensure(free, "applications connect there", "choose another port")?;
        Some(address)
    };
    let table = root.optional("ops", |it| it.table(&["listen"]));
    let listen = table.and_then(|table| table.optional("listen", |it| it.list(own_address)));
    Ops {
        listen: listen.unwrap_or_else(|| vec![(Ipv4Addr::LOCALHOST, OPS_PORT).into()]),
    }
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

/// TLS would pass over another authority's list, and refuse every application over a forged one.
fn revocation_lists(value: &Value<'_>, client_ca: &str) -> Option<String> {
    let pem = value.file()?;
    let lists = CertificateRevocationListDer::pem_slice_iter(pem.as_bytes());
    let lists = lists.collect::<Result<Vec<_>, _>>().unwrap_or_default();
    let remedy = "name a PEM file; `openssl crl -inform DER` converts a binary one";
    value.ensure(
        !lists.is_empty(),
        "it holds no revocation list, or a damaged one",
        remedy,
    )?;
    let signers = [client_ca, &pem]
        .into_iter()
        .flat_map(certificates::certificates);
    let signers: Vec<_> = signers.collect();
    let mut issuers = Vec::new();
    for der in &lists {
        let usable = webpki::OwnedCertRevocationList::from_der(der).ok();
        let list = usable.and(certificates::revocation_list(der)).or_else(|| {
            let remedy = "get a complete, direct list of version 2, with a next update";
            value.fail("it holds a list that cannot be used", remedy)
        })?;
        let issuer = list.tbs_cert_list.issuer;
        let is_signed = signers.iter().any(|signer| {
            *signer.tbs_certificate().subject() == issuer && certificates::is_signed_by(der, signer)
        });
        value.ensure(
            is_signed,
            format!("the list of {issuer} is signed by no authority of `client-ca`"),
            "name the right list; append an intermediate authority's certificate to its list",
        )?;
        let cause = format!("it holds two lists of {issuer}");
        value.ensure(!issuers.contains(&issuer), cause, "keep the newer one")?;
        issuers.push(issuer);
    }
    Some(pem)
}
