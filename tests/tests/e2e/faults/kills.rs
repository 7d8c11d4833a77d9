//! SIGKILL at one point after another of a start-up, a session's set-up and a border crossing.
//!
//! A point is a line in the log of the gateway or of a domain, which logs each message. The radios
//! have a delay, so that the kill falls between two messages. Each test takes a few points, evenly
//! spread; `FRMCS_POINTS=1000` takes them all.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::panic::resume_unwind;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;
use frmcs_tests::{Application, Impairment, plan};

use super::*;
use crate::border::{await_radios_in, inventory};

/// A domain's MCX server and IdMS are one process.
const SERVERS: &[&str] = &["home", "abroad"];
/// After this long without a line, a run has had fewer points than its rehearsal.
const QUIET: Duration = Duration::from_secs(1);

#[test]
fn the_gateway_is_killed_during_its_start() -> Result<()> {
    sweep(Phase::Start, &[GATEWAY], 5)
}

#[test]
fn the_gateway_is_killed_during_a_set_up() -> Result<()> {
    sweep(Phase::SetUp, &[GATEWAY], 5)
}

#[test]
fn the_gateway_is_killed_during_a_crossing() -> Result<()> {
    sweep(Phase::Crossing, &[GATEWAY], 3)
}

#[test]
fn the_servers_are_killed_during_a_start() -> Result<()> {
    sweep(Phase::Start, SERVERS, 2)
}

#[test]
fn the_servers_are_killed_during_a_set_up() -> Result<()> {
    sweep(Phase::SetUp, SERVERS, 2)
}

#[test]
fn the_servers_are_killed_during_a_crossing() -> Result<()> {
    sweep(Phase::Crossing, SERVERS, 2)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Start,
    SetUp,
    Crossing,
}

struct Train<'a> {
    lab: &'a Lab,
    etcs: Player,
    /// Where it is, or has been sent.
    domain: &'static str,
}

/// Counts the lines that are added to the logs.
struct Lines(Vec<File>);

fn sweep(phase: Phase, victims: &[&str], usual_points: usize) -> Result<()> {
    // What the trackside holds for a train that has lost it should not outlast the test.
    let setup = Lab::with(&[]).trackside_config("timers = { answer = '30s', session-hold = '2s' }");
    let patient = "timers = { session-setup = '20s', session-hold = '2s' }";
    let lab = setup.gateway_config(patient).up()?;
    lab.link_all(Impairment {
        delay_ms: 5.0,
        ..Impairment::default()
    })?;
    let mut train = Train {
        etcs: Player::ready(&lab, "etcs")?,
        lab: &lab,
        domain: "home",
    };
    let before = inventory(&lab)?;

    let mut lines = Lines::from_now(&lab)?;
    train.rehearse(phase)?;
    let length = lines.count()?;
    let points = std::env::var("FRMCS_POINTS").map_or(Ok(usual_points), |it| it.parse())?;
    let points = points.min(length);
    for point in (0..points).map(|nth| (2 * nth + 1) * length / (2 * points) + 1) {
        (train.suffer(phase, victims, point))
            .with_context(|| format!("after the kill at line {point} of {length}"))?;
    }

    // What a crash has left in the other domain goes at the train's next visit.
    if phase == Phase::Crossing {
        train.rehearse(phase)?;
        while train.domain != "home" {
            train.rehearse(phase)?;
        }
        await_radios_in(&lab, "home")?;
    }
    lab.await_sessions("rbc-a", 0)?;
    let mut after = Value::Null;
    let settled = wait::until_true("everything to be as before", || {
        after = inventory(&lab)?;
        Ok(after == before)
    });
    assert_eq!(after, before);
    settled
}

impl Train<'_> {
    /// Goes through the phase undisturbed.
    fn rehearse(&mut self, phase: Phase) -> Result<()> {
        match phase {
            Phase::Start => self.lab.restart(GATEWAY).and_then(|()| self.bind_again()),
            Phase::SetUp => {
                let session = self.etcs.open("rbc-a", Family::V6)?;
                self.etcs.close(session.session_id)
            }
            Phase::Crossing => self.cross().and_then(|()| self.await_service()),
        }
    }

    fn suffer(&mut self, phase: Phase, victims: &[&str], point: usize) -> Result<()> {
        let lab = self.lab;
        let carried = match phase {
            Phase::Crossing => Some(insist(&self.etcs, "rbc-a")?.session_id),
            _ => None,
        };
        let lines = Lines::from_now(lab)?;
        let begun = thread::scope(|scope| {
            let killer = scope.spawn(|| {
                lines.await_count(point)?;
                victims.iter().try_for_each(|victim| lab.restart(victim))
            });
            let begun = match phase {
                Phase::Start => lab.restart(GATEWAY),
                Phase::SetUp => self.set_up_and_close(),
                Phase::Crossing => self.cross(),
            };
            let killed = killer.join().unwrap_or_else(|it| resume_unwind(it));
            killed.map(|()| begun)
        })?;

        if victims == [GATEWAY] || phase == Phase::Start {
            self.bind_again()?;
        } else if let Some(session) = carried {
            // Unless it has ended, it would keep a radio in the old domain.
            let _ = self.etcs.close(session);
        }
        match begun {
            // A trigger that was answered has been stored. Only another is given again.
            Err(_) if phase == Phase::Crossing => self.trigger()?,
            Err(error) if phase == Phase::Start => return Err(error),
            _ => {}
        }
        self.await_service()?;
        // After a crash of the servers, the RBC may take longer to return than the train.
        let session = match victims {
            [GATEWAY] => self.etcs.open("rbc-a", Family::V6)?,
            _ => insist(&self.etcs, "rbc-a")?,
        };
        Connection::open(&self.etcs.host, session.destination)?.exchange(10_000)?;
        self.etcs.close(session.session_id)
    }

    fn set_up_and_close(&self) -> Result<()> {
        let session = self.etcs.request("rbc-a", Family::V6)?;
        // A dead gateway's stream ends only once its successor has refused to resume it.
        self.etcs.await_answer(session)?;
        self.etcs.close(session)
    }

    fn cross(&mut self) -> Result<()> {
        self.domain = match self.domain {
            "home" => "abroad",
            _ => "home",
        };
        self.trigger()
    }

    fn trigger(&self) -> Result<()> {
        (self
            .lab
            .gateway_command(GATEWAY, "transition", &[self.domain]))
        .map(drop)
    }

    fn bind_again(&mut self) -> Result<()> {
        self.etcs = wait::until("ETCS to bind again", || {
            Ok(Application::new(self.lab, "etcs")?.bind().ok())
        })?;
        self.etcs.await_availability(true)
    }

    /// Waits until both the gateway and the server say that ETCS is served, under its alias.
    fn await_service(&self) -> Result<()> {
        self.lab.await_state(self.domain, "know ETCS", |state| {
            state["aliases"].get(plan::ETCS_ALIAS).is_some()
        })?;
        await_radios_in(self.lab, self.domain)?;
        let is_served = |status: &Value| {
            let mut clients = status["clients"].as_array().into_iter().flatten();
            let holds_its_aliases = |client: &Value| {
                let mut aliases = client["aliases"].as_object().into_iter().flatten();
                aliases.all(|(_, state)| state == "active")
            };
            status["ready"] == true
                && status["servingDomain"] == self.domain
                && clients.all(holds_its_aliases)
        };
        (self.lab.await_status(GATEWAY, "serve", is_served)).map(drop)
    }
}

impl Lines {
    fn from_now(lab: &Lab) -> Result<Self> {
        let logs = [GATEWAY, "home", "abroad"].into_iter().map(|host| {
            let mut log = File::open(lab.directory().log_file(host))?;
            log.seek(SeekFrom::End(0))?;
            Ok(log)
        });
        logs.collect::<Result<_>>().map(Self)
    }

    /// Since the last call.
    fn count(&mut self) -> Result<usize> {
        let mut text = Vec::new();
        for log in &mut self.0 {
            log.read_to_end(&mut text)?;
        }
        Ok(text.iter().filter(|byte| **byte == b'\n').count())
    }

    fn await_count(mut self, wanted: usize) -> Result<()> {
        let (mut seen, mut last_line) = (0, Instant::now());
        while seen < wanted && (seen == 0 || last_line.elapsed() < QUIET) {
            ensure!(last_line.elapsed() < wait::PATIENCE, "nothing is logged");
            thread::sleep(Duration::from_micros(500));
            let new = self.count()?;
            if new > 0 {
                (seen, last_line) = (seen + new, Instant::now());
            }
        }
        Ok(())
    }
}
