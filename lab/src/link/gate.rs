//! Which packets cross the air at all, as nftables rules.

use std::net::IpAddr;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Interfaces, run};

#[derive(Clone, PartialEq)]
pub enum Gate {
    Closed,
    Open,
    /// Only the addresses of a PDU session get through.
    Bearer(Vec<Lease>),
}

/// One address of a PDU session. The two differ only when the module translates.
#[derive(Clone, Copy, PartialEq)]
pub struct Lease {
    pub on_train: IpAddr,
    pub in_network: IpAddr,
}

impl Gate {
    /// Replaces the rules in one step and keeps the counters.
    pub(super) async fn install(&self, interfaces: &Interfaces) -> Result<()> {
        let Interfaces { train, core } = interfaces;
        let (mut uplink, mut downlink, mut inward) = (String::new(), String::new(), String::new());
        match self {
            Self::Closed => {}
            Self::Open => {
                uplink += "counter name uplink accept\n";
                downlink += "counter name downlink accept\n";
            }
            Self::Bearer(leases) => {
                for Lease {
                    on_train,
                    in_network,
                } in leases
                {
                    let ip = if on_train.is_ipv6() { "ip6" } else { "ip" };
                    let mut outward = String::new();
                    if on_train != in_network {
                        outward = format!("{ip} saddr set {in_network}");
                        inward += &format!("{ip} daddr {in_network} {ip} daddr set {on_train}\n");
                    }
                    uplink +=
                        &format!("{ip} saddr {on_train} counter name uplink {outward} accept\n");
                    downlink += &format!("{ip} daddr {on_train} counter name downlink accept\n");
                }
            }
        }
        let neighbourly = "icmpv6 type { 133-137, 143 } accept";
        let script = format!(
            "add table inet air
            flush table inet air
            table inet air {{
                counter uplink {{}}
                counter downlink {{}}
                counter blocked {{}}
                chain uplink {{
                    type filter hook prerouting priority raw
                    iifname != \"{train}\" accept
                    {neighbourly}
                    {uplink}
                    counter name blocked drop
                }}
                chain inward {{
                    type filter hook prerouting priority raw
                    iifname != \"{core}\" accept
                    {inward}
                }}
                chain downlink {{
                    type filter hook postrouting priority filter
                    oifname != \"{train}\" accept
                    {neighbourly}
                    {downlink}
                    counter name blocked drop
                }}
            }}\n"
        );
        run("nft", &["-f", "-"], &script).await.map(drop)
    }
}

/// Packets and IP bytes, by the counter's name.
pub(super) async fn counters() -> Result<Value> {
    let listing = run("nft", &["--json", "list", "counters"], "").await?;
    let listing: Value = serde_json::from_str(&listing)?;
    let objects = listing["nftables"]
        .as_array()
        .context("nft listed no counters")?;
    let counters = objects.iter().filter_map(|object| {
        let counter = &object["counter"];
        let values = json!({ "packets": counter["packets"], "bytes": counter["bytes"] });
        Some((counter["name"].as_str()?, values))
    });
    Ok(counters.collect())
}
