//! Counts packets as they arrive at a host.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::Lab;

pub struct Counters<'a> {
    lab: &'a Lab,
    host: &'a str,
}

impl<'a> Counters<'a> {
    /// A counter for each name, of the packets that its nftables expression matches.
    pub fn install(lab: &'a Lab, host: &'a str, matches: &[(String, String)]) -> Result<Self> {
        let mut script = "add table inet test
            add chain inet test arrivals { type filter hook prerouting priority -400; }\n"
            .to_owned();
        for (name, expression) in matches {
            script += &format!(
                "add counter inet test {name}
                add rule inet test arrivals {expression} counter name {name}\n"
            );
        }
        lab.run(host, &["nft", &script])?;
        Ok(Self { lab, host })
    }

    pub fn packets(&self, name: &str) -> Result<u64> {
        let line = ["nft", "--json", "list", "counter", "inet", "test", name];
        let listing: Value = serde_json::from_str(&self.lab.run(self.host, &line)?)?;
        let packets = listing["nftables"][1]["counter"]["packets"].as_u64();
        packets.with_context(|| format!("no count in {listing}"))
    }
}
