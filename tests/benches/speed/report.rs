//! The table of results, and the statistics in it.

use std::fmt::Display;
use std::fs;
use std::time::Duration;

use crate::Run;

#[derive(Default)]
pub struct Report {
    lines: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Report {
    pub fn judge(&mut self, what: &str, result: impl Display, target: &str, is_met: bool) {
        let verdict = if is_met { "met" } else { "**missed**" };
        self.add(format!("| {what} | {result} | {target} | {verdict} |"));
    }

    /// For a figure that has no target.
    pub fn state(&mut self, what: &str, result: impl Display) {
        self.add(format!("| {what} | {result} | | |"));
    }

    #[expect(clippy::print_stdout, reason = "this is the program's output")]
    pub fn print(&self, run: &Run, took: Duration) {
        println!("\n| Measure | Result | Target | |\n|---|---|---|---|");
        println!("{}\n", self.lines.join("\n"));
        println!("Measured in {} s on {}.", took.as_secs(), machine());
        if run.is_quick {
            println!("This was a quick run: its figures mean little.");
        }
    }

    fn add(&mut self, line: String) {
        progress(&line);
        self.lines.push(line);
    }
}

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    pub fn max(&self) -> f64 {
        self.percentile(100)
    }

    /// By nearest rank. Without samples it is NaN, which meets no target.
    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let rank = (sorted.len() * percent).div_ceil(100).max(1);
        sorted.get(rank - 1).copied().unwrap_or(f64::NAN)
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        Self(samples.into_iter().collect())
    }
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

#[expect(clippy::print_stderr, reason = "a run takes minutes")]
pub fn progress(line: &str) {
    eprintln!("{line}");
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| {
        let (_, model) = line.strip_prefix("model name")?.split_once(':')?;
        Some(model.trim())
    });
    format!(
        "{} cores of {}, Linux {}",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.unwrap_or(std::env::consts::ARCH),
        read("/proc/sys/kernel/osrelease").trim()
    )
}
