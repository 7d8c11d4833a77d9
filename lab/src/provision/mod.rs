//! Everything that a lab's hosts read when they start.

mod domains;
mod gateways;
mod pki;
mod radios;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use obapp_api::RegisterRequest;
use serde_json::json;

pub use self::gateways::{patch, set_uplink_rate};
use crate::directory::Directory;
use crate::options::Options;
use crate::plan::{self, GATEWAY, Remote};
use crate::play::Credentials;
use crate::{domain, gnss, module, remote};

const GROUND_PAGE: &str = "<!doctype html>\n<title>tcms-ground</title>\n<h1>TCMS ground</h1>\n";

/// The simulated hosts, by name.
pub struct Provision {
    pub domains: Vec<(String, domain::Spec)>,
    pub modules: Vec<(String, module::Spec)>,
    pub gnss: gnss::Spec,
    pub remotes: Vec<(String, remote::Spec)>,
}

/// Writes the PKI, the secrets, the gateways' configuration and `lab.json`.
pub fn write(directory: &Directory, options: &Options) -> Result<Provision> {
    pki::write(directory)?;
    gateways::write(directory, options)?;
    write_description(directory)?;
    let modules = options.fitted_radios();
    let modules = modules.map(|radio| Ok((radio.name(), radios::spec(directory, options, radio)?)));
    let remotes = plan::REMOTES.into_iter();
    let remotes = remotes.map(|remote| Ok((remote.name.into(), remote_spec(directory, remote)?)));
    Ok(Provision {
        domains: domains::specs(directory, options)?,
        modules: modules.collect::<Result<_>>()?,
        gnss: gnss_spec(directory, options),
        remotes: remotes.collect::<Result<_>>()?,
    })
}

pub fn write_private(path: &Path, content: &str) -> Result<()> {
    let mut how = File::options();
    let file = how.write(true).create(true).truncate(true).mode(0o600);
    file.open(path)
        .and_then(|mut file| file.write_all(content.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn gnss_spec(directory: &Directory, options: &Options) -> gnss::Spec {
    let country = if options.start_abroad {
        plan::ABROAD
    } else {
        plan::HOME
    };
    gnss::Spec {
        admin_socket: Directory::relative_socket(plan::GNSS),
        port: directory.run(plan::GNSS, "tty"),
        start: country.station(),
    }
}

fn remote_spec(directory: &Directory, remote: Remote) -> Result<remote::Spec> {
    let mut spec = remote::Spec {
        addresses: remote.addresses().both().into(),
        application: None,
        records: Vec::new(),
        page: (remote == plan::TCMS_GROUND).then(|| GROUND_PAGE.to_owned()),
        admin_socket: Directory::relative_socket(remote.name),
    };
    if remote == plan::PKI {
        spec.addresses = [plan::PKI_DNS.both(), plan::PKI_SERVER.both()].concat();
        spec.records = domains::dns_records(plan::PKI_SERVER_NAME, plan::PKI_SERVER).into();
    } else {
        let static_id = plan::static_id(remote.name).parse()?;
        spec.application = Some(remote::Application {
            credentials: Credentials::new(directory, remote.name, remote.trackside.lan),
            registration: RegisterRequest::new(remote.category.parse()?, static_id),
        });
    }
    Ok(spec)
}

fn write_description(directory: &Directory) -> Result<()> {
    let mut lab = json!({
        "obapp": Credentials::new(directory, GATEWAY, plan::TRAIN_LAN).url,
        "ca": directory.ca(),
        "gatewayConfig": directory.config(GATEWAY),
        "gatewayPidFile": directory.pid_file(GATEWAY),
    });
    for domain in plan::DOMAINS {
        lab["domains"][domain.name] =
            json!({ "sipDomain": domain.sip_domain, "plmn": domain.plmn });
    }
    for app in plan::APPS {
        lab["apps"][app.name] = json!({
            "staticId": plan::static_id(app.name),
            "appCategory": app.category,
            "cert": directory.certificate(app.name),
            "key": directory.key(app.name),
            "ipv6": app.addresses.v6,
            "ipv4": app.addresses.v4,
        });
    }
    lab["apps"]["etcs"]["alias"] = plan::ETCS_ALIAS.into();
    lab["apps"]["ato"]["alias"] = plan::ATO_ALIAS.into();
    for remote in plan::REMOTES {
        lab["remotes"][remote.name] = json!({ "remoteId": remote.remote_id() });
    }
    lab["remotes"][plan::PKI.name]["serverName"] = plan::PKI_SERVER_NAME.into();
    let path = directory.path().join("lab.json");
    Ok(fs::write(path, format!("{lab:#}\n"))?)
}
