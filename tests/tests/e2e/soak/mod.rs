//! Sessions, border crossings and seeded faults for a long time, after which no gateway has grown.
//!
//! `make test` runs it small and `make soak` at full size. The seed decides which fault comes in
//! which round, and where it strikes; it does not decide how the processes interleave.

mod caller;
mod census;
mod faults;

use std::panic::resume_unwind;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use frmcs_tests::{GATEWAY, Lab, Player, plan};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::caller::{Caller, Count};
use self::census::Census;
use self::faults::Fault;

/// A fault is over sooner with these. The answer must still be in time on a loaded machine.
const TIMERS: &str = "log-level = 'info'
    [timers]
    answer = '2s'
    failback = '200ms'
    session-hold = '3s'
    stream-grace = '300ms'
    transition-retry = '300ms'";
/// The run has up to this many stages, each with a census. The first is the warm-up.
const STAGES: usize = 10;

#[derive(Clone, Copy, Debug)]
struct Size {
    seed: u64,
    sessions: usize,
    crossings: usize,
    faults: usize,
}

#[test]
fn sessions_crossings_and_faults_leave_the_gateways_flat() -> Result<()> {
    let size = Size {
        seed: setting("SEED", 1)?,
        sessions: setting("SESSIONS", 600)?,
        crossings: setting("CROSSINGS", 6)?,
        faults: setting("FAULTS", faults::KINDS)?,
    };
    ensure!(
        size.crossings >= 4 && size.crossings.is_multiple_of(2),
        "CROSSINGS must be even, to end at home, and at least 4, to have a warm-up"
    );
    println!("{size}");
    let last = soak(size).with_context(|| format!("to repeat this: make soak {size}"))?;
    // Again, since the ends of the lab's logs have come between.
    println!("{last}");
    Ok(())
}

/// Returns the report of the last census.
#[expect(clippy::print_stdout, reason = "`make soak` shows each census")]
fn soak(size: Size) -> Result<String> {
    let setup = Lab::with(&["--log-level", "warn"]).gateway_config(TIMERS);
    let lab = setup.trackside_config(TIMERS).up()?;
    let _cab_radio = Player::ready(&lab, plan::CAB_RADIO)?;
    let mut callers = Caller::all(&lab)?;
    let mut schedule = faults::schedule(size.faults, &mut StdRng::seed_from_u64(size.seed));
    let share = |total: usize, round: usize| total * round / size.crossings;
    let stage = 2 * size.crossings.div_ceil(2 * STAGES);
    let start = Instant::now();
    let (mut baseline, mut report) = (None, String::new());
    for round in 1..=size.crossings {
        let due = |total| share(total, round) - share(total, round - 1);
        let faults = Vec::from_iter(schedule.drain(..due(size.faults)));
        let domain = plan::DOMAINS[round % 2].name;
        play_round(&lab, &mut callers, due(size.sessions), &faults, domain)
            .with_context(|| format!("in round {round}, towards {domain}, with {faults:?}"))?;
        if !round.is_multiple_of(stage) && round != size.crossings {
            continue;
        }
        callers.iter_mut().try_for_each(Caller::rest)?;
        let count = Count::of(&callers);
        let census = match &baseline {
            None => Census::take(&lab, count.busiest),
            Some(baseline) => Census::await_no_more_than(baseline, &lab, count.busiest),
        };
        let census = census.with_context(|| format!("after round {round}: {count}"))?;
        let seconds = start.elapsed().as_secs();
        report = format!("{seconds} s, {round} crossings, {count}\n{census}");
        println!("{report}");
        baseline.get_or_insert(census);
    }
    Ok(report)
}

/// The sessions, the faults and one crossing, all at once.
fn play_round(
    lab: &Lab,
    callers: &mut [Caller],
    sessions: usize,
    faults: &[Fault],
    domain: &str,
) -> Result<()> {
    let parts = callers.len();
    thread::scope(|scope| {
        let work = callers.iter_mut().enumerate().map(|(index, caller)| {
            scope.spawn(move || caller.play((sessions + index) / parts, faults))
        });
        let work = Vec::from_iter(work);
        lab.gateway_command(GATEWAY, "transition", &[domain])?;
        faults.iter().try_for_each(|fault| fault.strike(lab))?;
        (work.into_iter()).try_for_each(|it| it.join().unwrap_or_else(|it| resume_unwind(it)))
    })?;
    let serving = format!("domain_serving{{domain=\"{domain}\"}}");
    lab.await_metrics(GATEWAY, &[(&serving, 1), ("in_transition", 0)])
}

fn setting<T: std::str::FromStr>(name: &str, default: T) -> Result<T> {
    let Ok(text) = std::env::var(format!("FRMCS_SOAK_{name}")) else {
        return Ok(default);
    };
    (text.parse().ok()).with_context(|| format!("{name} must be a whole number, not {text:?}"))
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "SEED={} SESSIONS={} CROSSINGS={} FAULTS={}",
            self.seed, self.sessions, self.crossings, self.faults
        )
    }
}
