//! iperf3 and sockperf, and what the kernel knows of the gateway's process.

use std::fs;
use std::net::IpAddr;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use frmcs_tests::{GATEWAY, Lab, wait};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::Value;

use crate::report::Samples;

const IPERF_PORT: &str = "5201";
const SOCKPERF_PORT: &str = "11111";

/// A program on a host of the lab, until it is dropped.
pub struct Process(Child);

/// A sender and a receiver, which the sender knows as `address`.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub lab: &'a Lab,
    pub from: &'a str,
    pub to: &'a str,
    pub address: IpAddr,
}

pub struct RoundTrips {
    /// When each was sent, in seconds from the first, and the milliseconds that it took.
    pub times: Vec<(f64, f64)>,
    pub lost: u64,
}

impl Process {
    pub fn start(lab: &Lab, host: &str, line: &str) -> Result<Self> {
        let mut command = lab.on(host, &words(line))?;
        let quiet = command.stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(quiet.spawn()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Path<'_> {
    /// What the receiver counted in one run of iperf3.
    pub fn iperf(self, options: &str) -> Result<Value> {
        let _server = self.serve("iperf3 --server --one-off", IPERF_PORT)?;
        let line = format!("iperf3 --json --client {} {options}", self.address);
        let report: Value = serde_json::from_str(&self.lab.run(self.from, &words(&line))?)?;
        let received = report["end"].get("sum_received");
        let received = received.with_context(|| format!("{line}: {}", report["error"]))?;
        Ok(received.clone())
    }

    /// Has sockperf send 100-byte datagrams, over IPv4, and time each one's echo.
    pub fn sockperf(self, mode: &str, per_second: u32, seconds: u32) -> Result<RoundTrips> {
        let _server = self.serve("sockperf server", SOCKPERF_PORT)?;
        let file = self.lab.path().join("sockperf.csv");
        let line = format!(
            "sockperf {mode} --ip {} --mps {per_second} --time {seconds} --msg-size 100 --full-rtt",
            self.address
        );
        let mut line = words(&line);
        line.extend(["--full-log", file.to_str().context("not UTF-8")?]);
        let summary = self.lab.run(self.from, &line)?;
        let read = RoundTrips::read(&fs::read_to_string(&file)?, per_second);
        read.with_context(|| format!("sockperf timed nothing:\n{summary}"))
    }

    fn serve(self, line: &str, port: &str) -> Result<Process> {
        let server = Process::start(self.lab, self.to, &format!("{line} --port {port}"))?;
        wait::until_true(&format!("`{line}` to listen"), || {
            let sockets = self.lab.run(self.to, &["ss", "-Hlntu"])?;
            Ok(sockets.contains(&format!(":{port} ")))
        })?;
        Ok(server)
    }
}

impl RoundTrips {
    pub fn milliseconds(&self) -> Samples {
        self.times.iter().map(|(_, took)| *took).collect()
    }

    fn read(log: &str, per_second: u32) -> Option<Self> {
        let times = log.lines().filter_map(|line| {
            let fields: Result<Vec<f64>, _> = line.split(", ").map(str::parse).collect();
            let [_, sent, _, microseconds] = fields.ok()?.try_into().ok()?;
            Some((sent, microseconds / 1e3))
        });
        let times = Vec::from_iter(times);
        let ((first, _), (_, last_took)) = (*times.first()?, *times.last()?);
        let count = |label: &str| -> Option<u64> {
            let mut digits = log
                .split_once(label)?
                .1
                .split(|c: char| !c.is_ascii_digit());
            digits.next()?.parse().ok()
        };
        // sockperf sees a loss only as a gap, and does not wait for the last echoes.
        let unanswered = count("SentMessages=")?.saturating_sub(count("ReceivedMessages=")?);
        let on_their_way = 1 + (last_took / 1e3 * f64::from(per_second)).ceil() as u64;
        Some(Self {
            lost: count("dropped messages = ")?.max(unanswered.saturating_sub(on_their_way)),
            times: Vec::from_iter(times.iter().map(|(sent, took)| (sent - first, *took))),
        })
    }
}

/// Runs a shell script on a host.
pub fn sh(lab: &Lab, host: &str, script: &str) -> Result<String> {
    lab.run(host, &["sh", "-ec", script])
}

pub fn number(report: &Value, key: &str) -> Result<f64> {
    let number = report[key].as_f64();
    number.with_context(|| format!("no {key} in {report}"))
}

/// The processor time that the train's gateway has used, in the kernel too.
pub fn gateway_time(lab: &Lab) -> Result<Duration> {
    let pid = Pid::from_raw(lab.directory().pid(GATEWAY)?.try_into()?);
    Ok(clock_getcpuclockid(pid)?.now()?.into())
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}
