//! A journey that checks each of its steps.

mod border;
mod emergency;
mod home;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use obapp_api::SessionOpened;

use crate::handle::Lab;
use crate::namespace;
use crate::options::Options;
use crate::plan::{Family, GATEWAY};
use crate::play::{Connection, Player};
use crate::up::{self, Lifeline};

/// The chapters, each with its steps in order.
const JOURNEY: &[(&str, &[Step])] = &[
    (
        "Start of mission",
        &[
            ("ETCS calls its RBC", home::etcs_calls_its_rbc),
            ("ATO calls trackside", home::ato_calls_trackside),
            ("TCMS calls ground", home::tcms_calls_ground),
            ("PKI look-up", home::pki_look_up),
        ],
    ),
    (
        "On the line",
        &[
            ("RBC handover", home::rbc_handover),
            ("Trackside release", home::trackside_release),
            ("Emergency call", emergency::call),
        ],
    ),
    (
        "The border",
        &[
            ("Approach", border::approach),
            ("Network transition", border::transition),
            ("Next RBC", border::next_rbc),
            ("Old RBC released", border::old_rbc_released),
            ("TCMS stays home", border::tcms_stays_home),
        ],
    ),
    ("End of mission", &[("Shutdown", home::shutdown)]),
];

/// A title, and what to do. A step that holds returns what it measured.
type Step = (&'static str, fn(&mut Train) -> Result<String>);

/// What the steps hand on to each other.
struct Train {
    lab: Lab,
    etcs: Player,
    ato: Player,
    tcms: Player,
    /// ETCS's session with the RBC that supervises it.
    rbc: Option<Link>,
    ato_trackside: Option<Link>,
    ground: Option<Link>,
    crossing: border::Crossing,
}

/// A session with a TCP connection in it.
struct Link {
    session: SessionOpened,
    connection: Connection,
    set_up_in: Duration,
}

/// Prints each step as it ends.
struct Timeline(Instant);

/// The lab's files go to `keep`, or else to a temporary directory that stays only after a failure.
pub fn run(keep: Option<&Path>, options: &Options) -> Result<()> {
    // The applications are threads of this process, which need the right to enter the hosts.
    namespace::isolate()?;
    let options = &Options {
        borders: true,
        ..options.clone()
    };
    if let Some(directory) = keep {
        return travel(directory, options);
    }
    let directory = tempfile::Builder::new().prefix("frmcs-demo-").tempdir()?;
    travel(directory.path(), options).with_context(|| {
        let logs = directory.keep().join("logs");
        format!("the demo failed; its logs are in {}", logs.display())
    })
}

fn travel(directory: &Path, options: &Options) -> Result<()> {
    let timeline = Timeline(Instant::now());
    timeline.chapter("Power-up");
    let started = timeline.step("Gateway ready", || {
        let started = up::up(directory, options, Lifeline::Starter)?;
        let status = started.lab.status(GATEWAY)?;
        let count = |what: &str| status[what].as_array().map_or(0, Vec::len);
        let (radios, clients) = (count("radios"), count("clients"));
        let report = format!("{radios} radios, {clients} MCData clients");
        Ok((started, report))
    })?;
    let mut train = timeline.step("Applications bind", || {
        let (train, time) = timed(|| Train::board(&started.lab))?;
        let report = format!("ETCS, ATO and TCMS have service over OBapp in {}", ms(time));
        Ok((train, report))
    })?;
    for (chapter, steps) in JOURNEY {
        timeline.chapter(chapter);
        for (title, step) in *steps {
            timeline.step(title, || Ok(((), step(&mut train)?)))?;
        }
    }
    timeline.chapter("Every step held.");
    Ok(())
}

impl Train {
    fn board(lab: &Lab) -> Result<Self> {
        Ok(Self {
            lab: lab.clone(),
            etcs: Player::ready(lab, "etcs")?,
            ato: Player::ready(lab, "ato")?,
            tcms: Player::ready(lab, "tcms")?,
            rbc: None,
            ato_trackside: None,
            ground: None,
            crossing: border::Crossing::default(),
        })
    }
}

impl Link {
    fn open(player: &Player, remote: &str, family: Family) -> Result<Self> {
        let (session, set_up_in) = timed(|| player.open(remote, family))?;
        Ok(Self {
            connection: Connection::open(&player.host, session.destination)?,
            session,
            set_up_in,
        })
    }

    /// Exchanges `bytes`, and reports that with the time that the session took.
    fn prove(&self, bytes: usize) -> Result<String> {
        let (echoed, time) = timed(|| self.connection.exchange(bytes))?;
        let (set_up, time) = (ms(self.set_up_in), ms(time));
        Ok(format!(
            "session in {set_up}, {echoed} bytes echoed in {time}"
        ))
    }
}

#[expect(clippy::print_stdout, reason = "the timeline is the demo's output")]
impl Timeline {
    fn chapter(&self, title: &str) {
        println!("\n{title}");
    }

    fn step<T>(&self, title: &str, step: impl FnOnce() -> Result<(T, String)>) -> Result<T> {
        let outcome = step();
        let (mark, report) = match &outcome {
            Ok((_, report)) => ("ok", report.as_str()),
            Err(_) => ("FAILED", ""),
        };
        let seconds = self.0.elapsed().as_secs_f64();
        let lead = format!("{seconds:7.2} s  {mark}  {title:<20}");
        let indent = format!("\n{} ", " ".repeat(lead.len()));
        println!("{lead} {}", report.replace('\n', &indent));
        Ok(outcome.with_context(|| format!("step \"{title}\""))?.0)
    }
}

/// Something that an earlier step has left.
fn earlier<T>(left: Option<T>) -> Result<T> {
    left.context("a step that this one builds on is missing")
}

fn timed<T>(action: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((action()?, start.elapsed()))
}

fn ms(time: Duration) -> String {
    format!("{:.0} ms", time.as_secs_f64() * 1e3)
}
