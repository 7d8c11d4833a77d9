//! The configurations of the simulated gateways.

use std::sync::Arc;

use crate::config::{self, Config, Plmn};

pub const DOMAINS: [&str; 3] = ["home", "abroad", "beyond"];

pub const ONE_RADIO: &str = r#"
[radios]
radio0 = { kind = "at", interface = "wwan0", port = "/dev/a", dnn = "frmcs" }
"#;

pub const TWO_RADIOS: &str = r#"
[radios]
radio0 = { kind = "at", interface = "wwan0", port = "/dev/a", dnn = "frmcs" }
radio1 = { kind = "at", interface = "wwan1", port = "/dev/b", dnn = "frmcs" }
"#;

const TRAIN: &str = r#"
[lan]
interface = "lan0"
addresses = ["fd00:1::1/64"]

[applications.etcs]
static-id = "etcs"
category = "etcs"
coupling = "loose"
certificate-name = "etcs"
addresses = ["fd00:1::10"]
aliases = ["engine"]
allowed-aliases = ["role.*"]
may = ["log-in"]
remotes = [{ id = "*", alias = "{id}" }]
users = [
  { mc-id = "etcs-1@home.example", password = { file = "password" } },
  { mc-id = "etcs-2@home.example", password = { file = "password" } },
]

[applications.tcms]
static-id = "tcms"
category = "tcms"
coupling = "loose"
certificate-name = "tcms"
addresses = ["fd00:1::30"]
remotes = [{ id = "*", alias = "{id}" }]
users = [{ mc-id = "tcms@home.example", password = { file = "password" } }]
"#;

const TRACK: &str = r#"
[lan]
interface = "lan0"
addresses = ["fd00:2::1/64"]

[radios]
uplink = { kind = "fixed", interface = "wan0" }
"#;

pub fn two_radios() -> Arc<Config> {
    train(TWO_RADIOS, "")
}

pub fn one_radio() -> Arc<Config> {
    train(ONE_RADIO, "")
}

/// ETCS (type I) and TCMS (type IV), and the tables in `more`.
pub fn train(radios: &str, more: &str) -> Arc<Config> {
    read("onboard", &[TRAIN, radios, more].concat())
}

/// Two RBCs that are in every domain, and `ground` at home.
pub fn trackside(more: &str) -> Arc<Config> {
    let applications = [
        remote("rbc-a", "fd00:2::a", &DOMAINS),
        remote("rbc-b", "fd00:2::b", &DOMAINS),
        remote("ground", "fd00:2::c", &["home"]),
    ];
    trackside_with(&(applications.concat() + more))
}

pub fn trackside_with(applications: &str) -> Arc<Config> {
    read("trackside", &[TRACK, applications].concat())
}

/// A trackside application that holds its name as an alias in each of `domains`.
pub fn remote(name: &str, address: &str, domains: &[&str]) -> String {
    let users = domains.iter().map(|domain| {
        format!(
            r#"{{ mc-id = "{name}@{domain}.example", domain = "{domain}", password = {{ file = "password" }} }},"#
        )
    });
    let users = users.collect::<String>();
    format!(
        r#"
        [applications.{name}]
        static-id = "{name}"
        category = "etcs"
        coupling = "loose"
        certificate-name = "{name}"
        addresses = ["{address}"]
        aliases = ["{name}"]
        remotes = [{{ id = "*", alias = "{{id}}" }}]
        users = [{users}]
        "#
    )
}

pub fn edit(config: Arc<Config>, change: impl FnOnce(&mut Config)) -> Arc<Config> {
    let mut config = Arc::unwrap_or_clone(config);
    change(&mut config);
    Arc::new(config)
}

pub fn plmn_of(domain: &str) -> Plmn {
    let index = DOMAINS.iter().position(|name| *name == domain).unwrap();
    format!("001-0{}", index + 1).parse().unwrap()
}

fn read(role: &str, tables: &str) -> Arc<Config> {
    let domains = DOMAINS.iter().enumerate().map(|(index, name)| {
        let plmn = plmn_of(name);
        format!(
            r#"
            [domains.{name}]
            plmn = "{plmn}"
            sip-domain = "{name}.example"
            pcscf = ["sip.{name}.example"]
            idms = "https://idms.{name}.example"
            ca = "pki/ca.pem"
            networks = ["fd00:d{index}::/48"]
            "#
        )
    });
    let domains = domains.collect::<String>();
    Arc::new(config::for_test(&format!(
        r#"
        role = "{role}"
        [api]
        certificate = "pki/gateway.pem"
        key = {{ file = "pki/gateway.key" }}
        client-ca = "pki/ca.pem"
        {domains}
        {tables}
        "#
    )))
}
