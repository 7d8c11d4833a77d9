//! Throughput, packet rate and round trip, against the peers.

use std::fs;

use anyhow::Result;

use crate::Run;
use crate::peers::{self, CARRIERS};
use crate::report::{Report, Samples, progress};
use crate::tools::{Path, number};

const ROUNDS: u32 = 3;
const PAYLOAD_BITS: f64 = 100.0 * 8.0;
const MOST_LOSS_PERCENT: f64 = 0.1;
const HALVINGS: u32 = 5;

/// One sample a round, for each of [`CARRIERS`].
#[derive(Default)]
struct Figure([Samples; 4]);

pub fn measure(run: &Run, report: &mut Report) -> Result<()> {
    let lab = &peers::lab()?;
    let [mut tcp, mut udp, mut median, mut p99] = <[Figure; 4]>::default();
    for round in 1..=run.scaled(ROUNDS) {
        for (index, carrier) in CARRIERS.into_iter().enumerate() {
            progress(&format!("round {round}: {}", carrier.name()));
            carrier.carry(lab, |addresses| {
                let [v6, v4] = addresses.map(|address| Path {
                    lab,
                    from: "tcms",
                    to: "tcms-ground",
                    address,
                });
                if run.wants("latency") {
                    let times = v4
                        .sockperf("ping-pong", 1000, run.scaled(2))?
                        .milliseconds();
                    median.0[index].push(times.median() * 1e3);
                    p99.0[index].push(times.percentile(99) * 1e3);
                }
                if run.wants("tcp") {
                    let received = v6.iperf(&format!("--time {}", run.scaled(2)))?;
                    tcp.0[index].push(number(&received, "bits_per_second")? / 1e6);
                }
                if run.wants("udp") {
                    udp.0[index].push(packet_rate(run, v6)? / 1e3);
                }
                Ok(())
            })?;
        }
    }
    if run.wants("tcp") {
        let (what, result) = ("TCP throughput, Mbit/s", tcp.describe());
        report.judge(what, result, "at least 5 × OpenVPN", tcp.ratio() >= 5.0);
    }
    if run.wants("udp") {
        let what = "100-byte UDP at under 0.1% loss, thousand packets/s";
        let is_met = udp.ratio() >= 2.0;
        report.judge(what, udp.describe(), "at least 2 × OpenVPN", is_met);
    }
    if run.wants("latency") {
        for (name, figure) in [("median", median), ("p99", p99)] {
            let (what, is_met) = (
                format!("Idle round trip, {name}, µs"),
                figure.ratio() <= 1.0,
            );
            report.judge(&what, figure.describe(), "at most OpenVPN's", is_met);
        }
    }
    Ok(())
}

/// Sends as fast as iperf3 can, then halves its way to the highest rate that loses little enough.
fn packet_rate(run: &Run, path: Path) -> Result<f64> {
    // The receiver's own socket is not to be what loses packets.
    let allowed = |name| -> Result<u32> {
        let limit = fs::read_to_string(format!("/proc/sys/net/core/{name}"))?;
        Ok(limit.trim().parse()?)
    };
    let buffer = allowed("rmem_max")?.min(allowed("wmem_max")?).min(4 << 20);
    let trial = |rate: f64| -> Result<(f64, bool)> {
        let bits = rate * PAYLOAD_BITS;
        let options = format!("--udp --length 100 --time 1 --window {buffer} --bitrate {bits:.0}");
        let received = path.iperf(&options)?;
        Ok((
            number(&received, "bits_per_second")? / PAYLOAD_BITS,
            number(&received, "lost_percent")? < MOST_LOSS_PERCENT,
        ))
    };
    let (flooded, is_clean) = trial(0.0)?;
    if is_clean {
        return Ok(flooded);
    }
    // A flood's sender takes time from the tunnel, which may therefore do better without it.
    let (mut low, mut high, mut best) = (0.0, 2.0 * flooded, 0.0_f64);
    for _ in 0..run.scaled(HALVINGS) {
        let rate = f64::midpoint(low, high);
        match trial(rate)? {
            (received, true) => (low, best) = (rate, best.max(received)),
            (_, false) => high = rate,
        }
    }
    Ok(best)
}

impl Figure {
    /// The gateway's median over OpenVPN's.
    fn ratio(&self) -> f64 {
        self.0[0].median() / self.0[1].median()
    }

    fn describe(&self) -> String {
        let own = self.0[0].median();
        let peers = CARRIERS.iter().zip(&self.0).skip(1).map(|(peer, samples)| {
            let median = samples.median();
            format!("; {} {median:.0} ({:.2} ×)", peer.name(), own / median)
        });
        format!("**{own:.0}**{}", String::from_iter(peers))
    }
}
