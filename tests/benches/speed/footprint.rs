//! Start-up, memory, size and idle load, with 16 applications.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use frmcs_tests::{Application, Connection, Family, GATEWAY, Lab, Player, plan, programs};

use crate::Run;
use crate::report::{Report, Samples, milliseconds};
use crate::tools::gateway_time;

const APPLICATIONS: usize = 16;
const SPARES: usize = APPLICATIONS - plan::APPS.len();
const SESSIONS: usize = 64;
const STARTS: u32 = 5;
const IDLE_SECONDS: u32 = 20;

pub fn measure(run: &Run, report: &mut Report) -> Result<()> {
    let setup = Lab::with(&["--spare-users", &SPARES.to_string()]);
    let lab = setup.gateway_config(&spare_applications()).up()?;
    if run.wants("start") {
        let times = (0..run.scaled(STARTS)).map(|_| time_start(&lab));
        let times: Samples = times.collect::<Result<_>>()?;
        let (median, longest) = (times.median(), times.max());
        report.judge(
            "Start to service available, 16 applications",
            format!("**{median:.0} ms**, longest {longest:.0} ms"),
            "at most 1 s",
            longest <= 1000.0,
        );
    }
    if run.wants("footprint") {
        measure_at_rest(run, &lab, report)?;
    }
    Ok(())
}

/// Until every client is registered and ETCS, bound anew, has been told that it has service.
fn time_start(lab: &Lab) -> Result<f64> {
    lab.stop(GATEWAY)?;
    let start = Instant::now();
    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY)?;
    let _etcs = Player::ready(lab, "etcs")?;
    Ok(milliseconds(start.elapsed()))
}

fn measure_at_rest(run: &Run, lab: &Lab, report: &mut Report) -> Result<()> {
    let _cab_radio = Player::ready(lab, "cab-radio")?;
    let mut callers = Vec::new();
    for (app, remote) in [
        ("etcs", "rbc-a"),
        ("ato", "ato-ts"),
        ("tcms", "tcms-ground"),
    ] {
        callers.push((Player::ready(lab, app)?, remote));
    }
    for number in 1..=SPARES {
        let mut spare = Application::new(lab, "tcms")?;
        spare.registration.static_id = plan::spare_user(number).parse()?;
        let spare = spare.bind()?;
        spare.await_availability(true)?;
        callers.push((spare, "tcms-ground"));
    }
    for (caller, remote) in callers.iter().cycle().take(SESSIONS) {
        let session = caller.open(remote, Family::V6)?;
        Connection::open(&caller.host, session.destination)?.exchange(100_000)?;
    }

    let (start, before) = (Instant::now(), gateway_time(lab)?);
    thread::sleep(Duration::from_secs(run.scaled(IDLE_SECONDS).into()));
    let load = (gateway_time(lab)? - before).div_duration_f64(start.elapsed()) * 100.0;
    let size = fs::metadata(programs()?.join("frmcs-gateway"))?.len() as f64 / 1e6;
    let memory = peak_megabytes(lab)?;
    for (what, figure, result, target, most) in [
        (
            "Peak resident memory, 16 applications and 64 sessions",
            memory,
            format!("**{memory:.1} MB**"),
            "at most 20 MB",
            20.0,
        ),
        (
            "Idle load with the same, of one core",
            load,
            format!("**{load:.2}%**"),
            "at most 0.2%",
            0.2,
        ),
        (
            "Stripped binary",
            size,
            format!("**{size:.1} MB**"),
            "at most 12 MB",
            12.0,
        ),
    ] {
        report.judge(what, result, target, figure <= most);
    }
    Ok(())
}

fn peak_megabytes(lab: &Lab) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", lab.directory().pid(GATEWAY)?))?;
    let mut words = status.split_whitespace().skip_while(|it| *it != "VmHWM:");
    let kibibytes: f64 = words.nth(1).context("no VmHWM")?.parse()?;
    Ok(kibibytes * 1024.0 / 1e6)
}

/// More applications on the host `tcms`, each with an MC user of its own.
fn spare_applications() -> String {
    let [v6, v4] = plan::TRAIN_LAN.host(30).both();
    let (certificate, home) = (plan::certificate_name("tcms"), plan::HOME.sip_domain);
    let application = |name| {
        format!(
            "[applications.{name}]
            category = 'tcms'
            type = 'IV'
            certificate-name = '{certificate}'
            addresses = ['{v6}', '{v4}']
            users = [{{ mc-id = '{name}@{home}', password = {{ file = 'secrets/{name}' }} }}]
            remotes = [{{ id = 'tcms-ground', mcdata-id = 'sip:tcms-ground@{home}' }}]\n"
        )
    };
    (1..=SPARES)
        .map(plan::spare_user)
        .map(application)
        .collect()
}
