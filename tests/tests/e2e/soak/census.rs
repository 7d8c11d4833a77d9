//! What each gateway holds while it is at home, ready, and without a session.

use std::collections::BTreeMap;
use std::{fmt, fs};

use anyhow::{Context, Result};
use frmcs_tests::{GATEWAY, Lab, Player, plan, wait};
use serde_json::json;

const GATEWAYS: [&str; 3] = [GATEWAY, plan::TRACKSIDE_A.name, plan::TRACKSIDE_B.name];
/// Each is counted in lines.
const KERNEL: [(&str, &str); 5] = [
    ("routes", "ip route show table all"),
    ("IPv4 rules", "ip -4 rule"),
    ("IPv6 rules", "ip -6 rule"),
    ("addresses", "ip -oneline address"),
    ("nftables lines", "nft list ruleset"),
];
/// For the flight recorder, which fills up, and for the gaps that an allocator leaves.
const SLACK_KIB: usize = 3 << 10;
/// SIP keeps each INVITE for half a minute, and the allocator keeps the room that this took.
/// A busier half minute than any of the warm-up may cost this much for each further session.
const TRANSACTION_KIB: usize = 4;

pub struct Census {
    /// By gateway and kind. None may grow.
    counts: BTreeMap<(&'static str, &'static str), usize>,
    /// Of each gateway: its heap and stacks, resident or swapped.
    memory_kib: [usize; GATEWAYS.len()],
    busiest: usize,
}

impl Census {
    /// Something short-lived could pass for the norm, so this is the least of several counts.
    pub fn take(lab: &Lab, busiest: usize) -> Result<Self> {
        await_rest(lab)?;
        let mut least = Self::count(lab, busiest)?;
        let mut unchanged = 0;
        while unchanged < 2 {
            unchanged += 1;
            for (key, count) in Self::count(lab, busiest)?.counts {
                if count < least.counts[&key] {
                    least.counts.insert(key, count);
                    unchanged = 0;
                }
            }
        }
        Ok(least)
    }

    /// Gives what is on its way out the time to go.
    pub fn await_no_more_than(baseline: &Self, lab: &Lab, busiest: usize) -> Result<Self> {
        await_rest(lab)?;
        let mut grown = Vec::new();
        let census = wait::until("the gateways to be as after the warm-up", || {
            let census = Self::count(lab, busiest)?;
            grown = census.growth_since(baseline);
            Ok(grown.is_empty().then_some(census))
        });
        census.with_context(|| grown.join("; "))
    }

    fn growth_since(&self, baseline: &Self) -> Vec<String> {
        let counts = self.counts.iter().filter_map(|(key, now)| {
            let ((host, kind), then) = (key, &baseline.counts[key]);
            (now > then).then(|| format!("{host} has {now} {kind}, and had {then}"))
        });
        let allowed = SLACK_KIB + (self.busiest - baseline.busiest) * TRANSACTION_KIB;
        let memory = GATEWAYS.iter().enumerate().filter_map(|(index, host)| {
            let (now, then) = (self.memory_kib[index], baseline.memory_kib[index]);
            (now > then + allowed).then(|| {
                format!("{host} has {now} KiB, and had {then} with {allowed} more allowed")
            })
        });
        counts.chain(memory).collect()
    }

    fn count(lab: &Lab, busiest: usize) -> Result<Self> {
        let (mut counts, mut memory_kib) = (BTreeMap::new(), [0; GATEWAYS.len()]);
        for (host, memory) in GATEWAYS.into_iter().zip(&mut memory_kib) {
            let process = format!("/proc/{}", lab.directory().pid(host)?);
            for (kind, folder) in [("descriptors", "fd"), ("threads", "task")] {
                let entries = fs::read_dir(format!("{process}/{folder}"))?;
                counts.insert((host, kind), entries.count());
            }
            counts.insert((host, "tasks"), lab.metric(host, "tasks")?);
            for (kind, line) in KERNEL {
                let listing = lab.run(host, &Vec::from_iter(line.split(' ')))?;
                counts.insert((host, kind), listing.lines().count());
            }
            *memory = lab.memory_kib(host, "RssAnon")? + lab.memory_kib(host, "VmSwap")?;
        }
        Ok(Self {
            counts,
            memory_kib,
            busiest,
        })
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (host, memory) in GATEWAYS.into_iter().zip(self.memory_kib) {
            write!(f, "  {host}: {memory} KiB")?;
            for ((_, kind), count) in self.counts.iter().filter(|((own, _), _)| *own == host) {
                write!(f, ", {count} {kind}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

fn await_rest(lab: &Lab) -> Result<()> {
    for host in GATEWAYS {
        lab.await_status(host, "come to rest", |status| {
            let all_at_home = |list: &str| {
                let mut entries = status[list].as_array().into_iter().flatten();
                host != GATEWAY || entries.all(|entry| entry["domain"] == plan::HOME.name)
            };
            status["ready"] == true
                && status["sessions"] == json!([])
                && all_at_home("radios")
                && all_at_home("clients")
        })?;
    }
    Ok(())
}

#[test]
fn the_census_notices_what_is_left_behind() -> Result<()> {
    let lab = Lab::up()?;
    let baseline = Census::take(&lab, 0)?;
    let bind = ["etcs", "ato", "tcms"].map(|name| Player::ready(&lab, name));
    let _players: Vec<_> = bind.into_iter().collect::<Result<_>>()?;
    let litter = "set -e
        ip route add blackhole 192.0.2.0/24 table 7
        ip -4 rule add fwmark 7 table 7
        ip -6 rule add fwmark 7 table 7
        ip address add 192.0.2.1/32 dev lo
        nft add table inet litter";
    lab.run(GATEWAY, &["sh", "-c", litter])?;

    let grown = Census::count(&lab, 0)?.growth_since(&baseline);
    let kinds = KERNEL.map(|(kind, _)| kind);
    for kind in kinds.iter().chain(&["descriptors", "tasks"]) {
        let named = |line: &String| line.starts_with(GATEWAY) && line.contains(kind);
        assert!(grown.iter().any(named), "no {kind} in {grown:?}");
    }
    Ok(())
}
