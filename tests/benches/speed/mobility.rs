//! Border crossings and radio failures, at 40 ms each way, under a packet every 10 ms.

use std::time::{Duration, Instant};

use anyhow::Result;
use frmcs_tests::{Family, GATEWAY, Impairment, Lab, Numbered, Player, Tally};
use obapp_api::SessionId;

use crate::Run;
use crate::report::{Report, Samples, milliseconds};

const ROUNDS: u32 = 3;

/// ETCS on slow radios.
struct Train {
    etcs: Player,
    lab: Lab,
}

/// What the rounds of one case came to. Each has a lab of its own.
struct Outcome {
    waits: Samples,
    gaps: Samples,
    lost: u64,
    duplicated: u64,
}

pub fn measure_border(run: &Run, report: &mut Report) -> Result<()> {
    let nominal = |train: &Train| {
        let (_, stream) = train.stream()?;
        let wait = train.cross()?;
        Ok((wait, finish(stream)?))
    };
    // The wait is counted from when the target goes on with the migration.
    let moving = |train: &Train| {
        let lab = &train.lab;
        lab.set("abroad", "hold-migration", true)?;
        lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
        lab.await_state("abroad", "be asked", |state| {
            state["held"]["etcs-2"] == "migration"
        })?;
        let (session, stream) = train.stream()?;
        let start = Instant::now();
        lab.set("abroad", "hold-migration", false)?;
        train.etcs.await_transition()?;
        let wait = start.elapsed();
        lab.await_session(session, "move", |it| it["domain"] == "abroad")?;
        Ok((wait, finish(stream)?))
    };
    let mut judge = |what, outcome: Outcome| {
        let is_met = outcome.lost + outcome.duplicated == 0;
        report.judge(what, outcome.of_crossing(), "0 lost, 0 duplicated", is_met);
    };
    judge("Border, two radios", Outcome::of(run, &[], nominal)?);
    let what = "Border, session opened during migration";
    judge(what, Outcome::of(run, &[], moving)?);
    let single = Outcome::of(run, &["--single-radio"], nominal)?;
    report.state("Border, one radio", single.of_crossing());
    Ok(())
}

pub fn measure_failover(run: &Run, report: &mut Report) -> Result<()> {
    for (what, is_reported, most) in [
        ("Failover from a silent radio", false, 2000.0),
        ("Failover from a radio that reports its loss", true, 500.0),
    ] {
        let outcome = Outcome::of(run, &[], |train| {
            let (_, stream) = train.stream()?;
            if is_reported {
                let down = Impairment {
                    down: true,
                    ..slow()
                };
                train.lab.link("radio0", down)?;
            } else {
                train.lab.set("radio0", "silent", true)?;
            }
            Ok((Duration::ZERO, finish(stream)?))
        })?;
        let (median, longest) = (outcome.gaps.median(), outcome.gaps.max());
        report.judge(
            what,
            format!(
                "gap **{median:.0} ms**, longest {longest:.0} ms, {} lost",
                outcome.lost
            ),
            &format!("at most {most} ms"),
            longest <= most,
        );
    }
    Ok(())
}

impl Train {
    fn stream(&self) -> Result<(SessionId, Numbered)> {
        let session = self.etcs.open("rbc-b", Family::V6)?;
        let stream = Numbered::start(&self.etcs.host, session.destination)?;
        stream.await_echoes(20)?;
        Ok((session.session_id, stream))
    }

    fn cross(&self) -> Result<Duration> {
        let start = Instant::now();
        (self.lab).gateway_command(GATEWAY, "transition", &["abroad"])?;
        self.etcs.await_transition()?;
        Ok(start.elapsed())
    }
}

impl Outcome {
    fn of(
        run: &Run,
        options: &[&str],
        case: impl Fn(&Train) -> Result<(Duration, Tally)>,
    ) -> Result<Self> {
        let round = |_| {
            let lab = Lab::with(options).up()?;
            lab.link_all(slow())?;
            let etcs = Player::ready(&lab, "etcs")?;
            case(&Train { etcs, lab })
        };
        let rounds: Vec<_> = (0..run.scaled(ROUNDS)).map(round).collect::<Result<_>>()?;
        let tallies = || rounds.iter().map(|(_, tally)| tally);
        Ok(Self {
            waits: rounds.iter().map(|(wait, _)| milliseconds(*wait)).collect(),
            gaps: tallies().map(|it| milliseconds(it.longest_gap)).collect(),
            lost: tallies().map(Tally::lost).max().unwrap_or(0),
            duplicated: tallies().map(|it| it.duplicated).max().unwrap_or(0),
        })
    }

    fn of_crossing(&self) -> String {
        let (wait, gap) = (self.waits.median(), self.gaps.max());
        format!(
            "available in **{wait:.0} ms**, {} lost, {} duplicated, longest gap {gap:.0} ms",
            self.lost, self.duplicated
        )
    }
}

fn finish(stream: Numbered) -> Result<Tally> {
    stream.await_echoes(50)?;
    Ok(stream.finish())
}

fn slow() -> Impairment {
    Impairment {
        delay_ms: 40.0,
        ..Impairment::default()
    }
}
