//! The size of the configuration file, and the number of its applications.

use std::fs::{self, File};

use anyhow::{Context, Result};
use frmcs_tests::{Application, Connection, Family, GATEWAY, Lab, plan, wait};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{BEYOND_THE_CAP, KIB, MIB, beside_etcs, names, padded, setup};

const SPARES: usize = 256 - plan::APPS.len();

#[test]
fn a_file_of_1_mib_is_reloaded_and_a_larger_one_is_not() -> Result<()> {
    let lab = setup(&[]).up()?;
    let path = lab.directory().config(GATEWAY);
    let text = fs::read_to_string(&path)?;
    beside_etcs(&lab, |_| {
        fs::write(&path, padded(&text, MIB + 1))?;
        names(refusal_of_reload(&lab)?, "limit of 1 MiB")?;
        File::create(&path)?.set_len(BEYOND_THE_CAP as u64)?;
        names(refusal_of_reload(&lab)?, "limit of 1 MiB")?;

        // Some other file in its place has an error in each line.
        let line = "06:20:57 the train has left the station on time\n";
        fs::write(&path, line.repeat(MIB / line.len()))?;
        let refusal = refusal_of_reload(&lab)?;
        assert!(refusal.len() < 64 * KIB, "{} bytes", refusal.len());
        names(refusal, "more errors than these 100")?;

        fs::write(&path, padded(&text, MIB))?;
        lab.gateway_command(GATEWAY, "reload", &[])?;
        lab.await_no_alarm()
    })
}

#[test]
fn there_may_be_256_applications_and_no_more() -> Result<()> {
    let lab = setup(&["--spare-users", &(SPARES + 1).to_string()]).up()?;
    beside_etcs(&lab, |_| {
        // In steps, since a loaded machine would not log them all in within one wait.
        for step in Vec::from_iter((1..=SPARES).map(spare_application)).chunks(64) {
            lab.reload(&step.concat())?;
            lab.await_metrics(GATEWAY, &[("ready", 1)])?;
        }
        let status = lab.status(GATEWAY)?;
        assert_eq!(status["applications"].as_array().map(Vec::len), Some(256));

        let refusal = lab.reload(&spare_application(SPARES + 1)).err();
        names(refusal.context("taken")?, "the limit is 256 applications")?;

        let mut last = Application::new(&lab, "tcms")?;
        last.registration.static_id = plan::spare_user(SPARES).parse()?;
        let last = last.bind()?;
        last.await_availability(true)?;
        let session = last.open("tcms-ground", Family::V6)?;
        Connection::open(&last.host, session.destination)?.exchange(1023)
    })
    .map(drop)
}

/// By SIGHUP, since the command line would stop at the same file. Returns the line of the log.
fn refusal_of_reload(lab: &Lab) -> Result<String> {
    let series = "reloads_total{outcome=\"refused\"}";
    let before = lab.metric(GATEWAY, series)?;
    let pid = Pid::from_raw(lab.directory().pid(GATEWAY)?.try_into()?);
    kill(pid, Signal::SIGHUP)?;
    lab.await_metrics(GATEWAY, &[(series, before + 1)])?;
    wait::until("the refusal to be logged", || {
        let log = lab.directory().log(GATEWAY);
        let lines = log.split_inclusive('\n');
        let refusal = |line: &&str| line.contains("reload refused") && line.ends_with('\n');
        Ok(lines.filter(refusal).nth(before).map(Into::into))
    })
}

fn spare_application(number: usize) -> String {
    let (name, home) = (plan::spare_user(number), plan::HOME.sip_domain);
    let (certificate, address) = (plan::certificate_name("tcms"), plan::TRAIN_LAN.host(30).v6);
    format!(
        "[applications.{name}]
        category = 'tcms'
        certificate-name = '{certificate}'
        addresses = ['{address}']
        users = [{{ mc-id = '{name}@{home}', password.file = 'secrets/{name}' }}]
        remotes = [{{ id = 'tcms-ground', mcdata-id = 'sip:tcms-ground@{home}' }}]\n"
    )
}
