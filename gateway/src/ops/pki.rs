//! A certificate authority for a test bench: `init` makes it, and `frmcs-gateway pki` uses it.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose,
    RevokedCertParams, SanType, SerialNumber, date_time_ymd,
};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, DnsName, pem::PemObject};
use x509_cert::Certificate;

use crate::{atomic_file, certificates};

const NAME: &str = "frmcs-gateway test authority";

/// Its certificates keep rcgen's dates, 1975 to 4096, so they work on a box whose clock is unset.
pub struct Authority(Issuer<'static, KeyPair>);

/// Both in PEM.
pub struct Issued {
    pub certificate: String,
    pub key: String,
}

/// The `pki` directory that `init` has written.
pub struct Bench {
    directory: PathBuf,
    authority: Authority,
    certificate: Certificate,
    /// Two revocations at once would lose one.
    _lock: File,
}

impl Authority {
    /// A new authority, with its own certificate and key.
    pub fn generate() -> Result<(Self, Issued), rcgen::Error> {
        let key = KeyPair::generate()?;
        let own = Issued {
            certificate: own_parameters().self_signed(&key)?.pem(),
            key: key.serialize_pem(),
        };
        Ok((Self(Issuer::new(own_parameters(), key)), own))
    }

    /// `names` are DNS names and IP addresses.
    pub fn server(&self, names: &[&str]) -> Result<Issued, rcgen::Error> {
        self.issue(parameters(names, ExtendedKeyUsagePurpose::ServerAuth)?)
    }

    pub fn client(&self, name: &str) -> Result<Issued, rcgen::Error> {
        self.issue(parameters(&[name], ExtendedKeyUsagePurpose::ClientAuth)?)
    }

    fn issue(&self, parameters: CertificateParams) -> Result<Issued, rcgen::Error> {
        let key = KeyPair::generate()?;
        Ok(Issued {
            certificate: parameters.signed_by(&key, &self.0)?.pem(),
            key: key.serialize_pem(),
        })
    }
}

impl Bench {
    pub fn open(directory: &Path) -> Result<Self> {
        let not_ours = || {
            let place = directory.display();
            format!("{place} does not hold the test authority that `frmcs-gateway init` writes")
        };
        let lock = File::open(directory).with_context(not_ours)?;
        lock.lock()?;
        let key = zeroize::Zeroizing::new(read(&directory.join("ca.key")).with_context(not_ours)?);
        let key = KeyPair::from_pem(&key).ok().with_context(not_ours)?;
        // `ca.pem` may have gained other authorities.
        let certificate =
            certificates::certificates(&read(&directory.join("ca.pem"))?).find(|it| {
                let content = it.tbs_certificate();
                content.subject().to_string() == format!("CN={NAME}")
                    && content
                        .subject_public_key_info()
                        .subject_public_key
                        .raw_bytes()
                        == key.public_key_raw()
            });
        Ok(Self {
            directory: directory.to_owned(),
            authority: Authority(Issuer::new(own_parameters(), key)),
            certificate: certificate.with_context(not_ours)?,
            _lock: lock,
        })
    }

    /// Writes `FILE.pem` and `FILE.key` for an application, and returns the path of the first.
    pub fn issue(&self, file: &str, name: &str, days: Option<u16>) -> Result<PathBuf> {
        let (certificate, key) = (self.path(file, "pem")?, self.path(file, "key")?);
        for path in [&certificate, &key] {
            let exists = path.symlink_metadata().is_ok();
            ensure!(
                !exists,
                "{} exists; choose another file name",
                path.display()
            );
        }
        ensure!(
            file != "crl",
            "crl.pem is the revocation list; choose another file name"
        );
        let is_uri = name.contains(':');
        let is_dns = DnsName::try_from(name).is_ok();
        ensure!(
            is_dns || (is_uri && name.bytes().all(|byte| byte.is_ascii_graphic())),
            "{name:?} is neither a DNS name nor a URI; give the application's certificate-name"
        );
        let mut parameters = parameters(&[name], ExtendedKeyUsagePurpose::ClientAuth)?;
        if is_uri {
            parameters.subject_alt_names = vec![SanType::URI(name.try_into()?)];
        }
        if let Some(days) = days {
            let life = Duration::from_secs(u64::from(days) * 86_400);
            parameters.not_after = date_time_ymd(1970, 1, 1) + since_1970()? + life;
        }
        let issued = self.authority.issue(parameters)?;
        write(&key, &issued.key, 0o600)?;
        write(&certificate, &issued.certificate, 0o644)?;
        Ok(certificate)
    }

    /// Adds `FILE.pem` to the revocation list, and returns the list's path.
    pub fn revoke(&self, file: &str) -> Result<PathBuf> {
        let path = self.path(file, "pem")?;
        let pem = read(&path)?;
        let is_ours = CertificateDer::from_pem_slice(pem.as_bytes())
            .is_ok_and(|der| certificates::is_signed_by(&der, &self.certificate));
        let certificate = certificates::certificates(&pem).next();
        let certificate = (certificate.filter(|it| is_ours && *it != self.certificate))
            .with_context(|| format!("{} was not issued by this authority", path.display()))?;
        let serial = certificate.tbs_certificate().serial_number().as_bytes();

        let list = self.path("crl", "pem")?;
        let mut revoked = self.revoked(&list)?;
        if !revoked.iter().any(|(known, _)| known == serial) {
            revoked.push((serial.to_vec(), since_1970()?));
        }
        let dates = own_parameters();
        let entries = revoked.iter().map(|(serial, time)| RevokedCertParams {
            serial_number: SerialNumber::from_slice(serial),
            revocation_time: date_time_ymd(1970, 1, 1) + *time,
            reason_code: None,
            invalidity_date: None,
        });
        let parameters = CertificateRevocationListParams {
            this_update: dates.not_before,
            next_update: dates.not_after,
            crl_number: (revoked.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: entries.collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        write(
            &list,
            &parameters.signed_by(&self.authority.0)?.pem()?,
            0o644,
        )?;
        Ok(list)
    }

    /// Each serial number, with the time of its revocation.
    fn revoked(&self, list: &Path) -> Result<Vec<(Vec<u8>, Duration)>> {
        let pem = match fs::read(list) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            pem => pem.with_context(|| format!("cannot read {}", list.display()))?,
        };
        let lists: Vec<_> = CertificateRevocationListDer::pem_slice_iter(&pem).collect();
        let own = match &lists[..] {
            [Ok(der)] if certificates::is_signed_by(der, &self.certificate) => {
                certificates::revocation_list(der)
            }
            _ => None,
        };
        let own = own.with_context(|| {
            let list = list.display();
            format!("{list} is not this authority's own list, and would be lost; move it away")
        })?;
        let entries = own.tbs_cert_list.revoked_certificates.into_iter().flatten();
        let entries = entries.map(|it| {
            (
                it.serial_number.as_bytes().to_vec(),
                it.revocation_date.to_unix_duration(),
            )
        });
        Ok(entries.collect())
    }

    fn path(&self, file: &str, extension: &str) -> Result<PathBuf> {
        let plain = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
        ensure!(
            !file.is_empty() && file.chars().all(plain),
            "{file:?} is no plain name; give letters, digits, - and _, with no directory or extension"
        );
        Ok(self.directory.join(file).with_extension(extension))
    }
}

fn own_parameters() -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = common_name(NAME);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    parameters
}

fn parameters(
    names: &[&str],
    usage: ExtendedKeyUsagePurpose,
) -> Result<CertificateParams, rcgen::Error> {
    let owned: Vec<_> = names.iter().map(|name| (*name).to_owned()).collect();
    let mut parameters = CertificateParams::new(owned)?;
    parameters.distinguished_name = common_name(names.first().unwrap_or(&""));
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters.extended_key_usages = vec![usage];
    // Strict verifiers, such as Python's, insist on both extensions.
    parameters.use_authority_key_identifier_extension = true;
    parameters.is_ca = IsCa::ExplicitNoCa;
    Ok(parameters)
}

fn common_name(name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::CommonName, name);
    subject
}

/// In whole seconds, as X.509 counts.
fn since_1970() -> Result<Duration> {
    let time = SystemTime::UNIX_EPOCH
        .elapsed()
        .context("the clock is not set")?;
    Ok(Duration::from_secs(time.as_secs()))
}

fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

fn write(path: &Path, pem: &str, mode: u32) -> Result<()> {
    atomic_file::write(path, pem.as_bytes(), mode)
        .with_context(|| format!("cannot write {}", path.display()))
}
