//! `make bench`: measures the gateway in the lab, and prints each figure beside its target.
//!
//! Arguments name the rows to measure. `--quick` only tries the mechanics. The method is in
//! docs/performance.md.

mod footprint;
mod forwarding;
mod mobility;
mod peers;
mod plot;
mod priority;
mod report;
mod restart;
mod sessions;
mod tools;

use std::time::Instant;

use anyhow::{Result, ensure};

use self::report::Report;

type Measure = fn(&Run, &mut Report) -> Result<()>;

/// The rows on one line share a lab.
const ROWS: [(&[&str], Measure); 8] = [
    (&["tcp", "udp", "latency"], forwarding::measure),
    (&["priority"], priority::measure),
    (&["setup"], sessions::measure_setup),
    (&["start", "footprint"], footprint::measure),
    (&["restart"], restart::measure),
    (&["scale"], sessions::measure_scale),
    (&["border"], mobility::measure_border),
    (&["failover"], mobility::measure_failover),
];

/// What was asked for.
struct Run {
    rows: Vec<String>,
    is_quick: bool,
}

fn main() -> Result<()> {
    let run = Run::from_arguments()?;
    ensure!(
        nix::unistd::geteuid().is_root(),
        "the benchmark needs root, for the control socket of wireguard-go among others"
    );
    frmcs_tests::Lab::never_show_logs();
    let start = Instant::now();
    let mut report = Report::default();
    let mut wanted = ROWS
        .iter()
        .filter(|(rows, _)| rows.iter().any(|row| run.wants(row)));
    let outcome = wanted.try_for_each(|(_, measure)| measure(&run, &mut report));
    report.print(&run, start.elapsed());
    outcome
}

impl Run {
    fn from_arguments() -> Result<Self> {
        // Cargo adds `--bench`.
        let mut rows = Vec::from_iter(std::env::args().skip(1).filter(|it| it != "--bench"));
        let is_quick = rows.iter().any(|it| it == "--quick");
        rows.retain(|it| it != "--quick");
        let known = ROWS.map(|(rows, _)| rows).concat();
        for row in &rows {
            let choice = known.join(", ");
            ensure!(
                known.contains(&&**row),
                "no row is {row}; choose from {choice}"
            );
        }
        Ok(Self { rows, is_quick })
    }

    fn wants(&self, row: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|it| it == row)
    }

    /// A number of rounds, samples or seconds.
    fn scaled(&self, full: u32) -> u32 {
        if self.is_quick {
            full.div_ceil(8)
        } else {
            full
        }
    }
}
