//! ATP's round trip while TCMS saturates the uplink.

use std::{fs, thread};

use anyhow::{Result, anyhow};
use frmcs_lab::module::Request;
use frmcs_tests::{Family, GATEWAY, Impairment, Lab, Player, programs, wait};

use crate::report::{Report, progress};
use crate::tools::{Path, RoundTrips, number, sh};
use crate::{Run, plot};

const BITS_PER_SECOND: u64 = 5_000_000;
const ATP_PER_SECOND: u32 = 100;
const SECONDS: u32 = 10;
/// sockperf waits this long before it starts, and iperf3 leaves as much out of its result.
const LEAD_SECONDS: u32 = 2;

pub fn measure(run: &Run, report: &mut Report) -> Result<()> {
    let lab = &Lab::with(&["--single-radio"]).up()?;
    let (etcs, tcms) = (Player::ready(lab, "etcs")?, Player::ready(lab, "tcms")?);
    let path = |player: &Player, from, to, family| -> Result<_> {
        let address = player.open(to, family)?.destination;
        Ok(Path {
            lab,
            from,
            to,
            address,
        })
    };
    let atp = path(&etcs, "etcs", "rbc-a", Family::V4)?;
    let upload = path(&tcms, "tcms", "tcms-ground", Family::V6)?;
    let seconds = run.scaled(SECONDS);
    let time_atp = |seconds| atp.sockperf("under-load --reply-every 1", ATP_PER_SECOND, seconds);
    let under_load = || -> Result<(RoundTrips, f64)> {
        thread::scope(|scope| {
            // Unlike BBR, which may be the machine's default, CUBIC fills any queue.
            let options = format!("--congestion cubic --omit {LEAD_SECONDS} --time {seconds}");
            let upload = scope.spawn(move || upload.iperf(&options));
            let trips = time_atp(seconds)?;
            let received = upload.join().map_err(|_| anyhow!("a thread panicked"))??;
            let share = number(&received, "bits_per_second")? / BITS_PER_SECOND as f64;
            Ok((trips, share * 100.0))
        })
    };
    let await_queues = |wanted| {
        wait::until_true("the gateway to take up the rate", || {
            Ok(sh(lab, GATEWAY, "tc qdisc show dev wwan0")?.contains("htb") == wanted)
        })
    };

    let narrow = Impairment {
        rate: Some(BITS_PER_SECOND),
        ..Impairment::default()
    };
    lab.link("radio0", narrow)?;
    await_queues(true)?;
    let idle = time_atp(seconds / 2)?.milliseconds().percentile(99);
    let (scheduled, share) = under_load()?;
    let p99 = scheduled.milliseconds().percentile(99);
    report.judge(
        "ATP round trip p99 while TCMS saturates 5 Mbit/s",
        format!(
            "**{p99:.1} ms** (idle {idle:.1} ms), {} lost",
            scheduled.lost
        ),
        "at most 10 ms above idle, 0 lost",
        p99 <= idle + 10.0 && scheduled.lost == 0,
    );
    let what = "TCMS's TCP payload meanwhile, of the link's rate";
    report.judge(
        what,
        format!("**{share:.1}%**"),
        "at least 85%",
        share >= 85.0,
    );

    // The same link, of which the gateway is not told.
    lab.link("radio0", Impairment::default())?;
    await_queues(false)?;
    lab.admin("radio0", &Request::Link(narrow))?;
    let (unscheduled, share) = under_load()?;
    // No count of losses: what is still in the queue at the end would pass for lost.
    let p99 = unscheduled.milliseconds().percentile(99);
    let result = format!("{p99:.0} ms, TCMS {share:.1}%");
    report.state("The same without `uplink-rate`", result);

    let file = programs()?.join("atp-latency.svg");
    fs::write(&file, plot::svg(&scheduled, &unscheduled, seconds))?;
    progress(&format!("the plot is {}", file.display()));
    Ok(())
}
