mod air;
mod bench;
mod commands;
mod ports;

use super::Network;

/// Set-up as a host does it, up to a dual-stack context that asks for the P-CSCF and the MTU.
const SET_UP: &str =
    r#"ATE0;+CMEE=1;+COPS=3,2;+C5GREG=2;+CGEREP=1,0;+CGDCONT=1,"IPV4V6","frmcs",,,,,,1,1,,,1"#;

fn networks() -> Vec<Network> {
    let network = |plmn: &str, name: &str, n: u8| {
        let servers = [format!("fd00:{n}::2"), format!("10.{n}.0.2")].map(|a| a.parse().unwrap());
        let pools = [format!("fd00:{n}:100::/64"), format!("10.{n}.100.0/24")];
        Network {
            plmn: plmn.into(),
            name: name.into(),
            pools: pools.map(|pool| pool.parse().unwrap()).into(),
            dns: servers.into(),
            pcscf: servers.into(),
        }
    };
    vec![
        network("001-01", "home", 10),
        network("001-02", "abroad", 20),
    ]
}
