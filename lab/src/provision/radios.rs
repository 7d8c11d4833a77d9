//! The radios, and the networks that their modules can attach to.

use anyhow::Result;

use crate::directory::Directory;
use crate::module::{Conditions, ModemSpec, Network, Spec};
use crate::options::{Options, RadioKind};
use crate::plan::{self, Domain, Radio};

pub fn spec(directory: &Directory, options: &Options, radio: Radio) -> Result<Spec> {
    let networks = plan::DOMAINS.map(|domain| network(radio, domain));
    let modem = ModemSpec {
        port: directory.run(&radio.name(), "tty"),
        socket: None,
        networks: networks.into_iter().collect::<Result<_>>()?,
    };
    Ok(Spec {
        admin_socket: Directory::relative_socket(&radio.name()),
        train_interface: "train".to_owned(),
        core_interface: "core".to_owned(),
        modem: (options.radios == RadioKind::At).then_some(modem),
        conditions: Conditions {
            coverage: options
                .start_abroad
                .then(|| vec![plan::ABROAD.plmn.to_owned()]),
            ..Conditions::default()
        },
    })
}

fn network(radio: Radio, domain: Domain) -> Result<Network> {
    let [v6, v4] = radio.pool(domain).prefixes();
    Ok(Network {
        plmn: domain.plmn.to_owned(),
        name: domain.name.to_owned(),
        pools: vec![v6.parse()?, v4.parse()?],
        dns: domain.server().both().into(),
        pcscf: domain.server().both().into(),
    })
}
