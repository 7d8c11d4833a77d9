//! One certificate authority for the whole lab.

use std::fs;

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};

use super::write_private;
use crate::directory::Directory;
use crate::plan::{self, Addresses};

pub fn write(directory: &Directory) -> Result<()> {
    let mut authority = parameters("FRMCS lab CA", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    fs::write(directory.ca(), authority.pem())?;

    let issue = |host: &str, mut names: Vec<String>, purpose| -> Result<()> {
        names.push(plan::certificate_name(host));
        let mut certificate = parameters(host, names)?;
        certificate.extended_key_usages = vec![purpose];
        certificate.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = certificate.signed_by(&key, &authority)?;
        fs::write(directory.certificate(host), certificate.pem())?;
        write_private(&directory.key(host), &key.serialize_pem())
    };
    let as_names = |addresses: Addresses| Vec::from(addresses.both().map(|ip| ip.to_string()));

    let tracksides = plan::TRACKSIDES.map(|trackside| (trackside.name, trackside.lan));
    for (host, lan) in [(plan::GATEWAY, plan::TRAIN_LAN)]
        .into_iter()
        .chain(tracksides)
    {
        issue(
            host,
            as_names(lan.router()),
            ExtendedKeyUsagePurpose::ServerAuth,
        )?;
    }
    for domain in plan::DOMAINS {
        // A radio discovers the P-CSCF by address.
        let mut names = as_names(domain.server());
        names.extend([
            domain.sip_domain.to_owned(),
            domain.sip_host(),
            domain.idms_host(),
        ]);
        issue(domain.name, names, ExtendedKeyUsagePurpose::ServerAuth)?;
    }
    let apps = plan::APPS.map(|app| app.name);
    for host in apps.into_iter().chain(plan::REMOTES.map(|r| r.name)) {
        issue(host, Vec::new(), ExtendedKeyUsagePurpose::ClientAuth)?;
    }
    Ok(())
}

fn parameters(common_name: &str, alternative_names: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(alternative_names)?;
    let name = &mut parameters.distinguished_name;
    name.push(DnType::CommonName, common_name);
    Ok(parameters)
}
