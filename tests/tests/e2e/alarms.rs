//! Each alarm is raised by its real cause, and goes with it.

use std::fs;

use anyhow::Result;
use frmcs_tests::{Application, Connection, FakeClock, Family, GATEWAY, Lab, Player};

#[test]
fn a_clock_that_is_wrong_at_boot_is_named_and_service_follows_once_it_is_set() -> Result<()> {
    let lab = Lab::small()?;
    // The lab's certificates are valid from 1975.
    let (clock, _gateway) = FakeClock::start_gateway(&lab, "@1971-01-01 00:00:00")?;
    // The lab's own waits give up, since the process that it started has ended.
    let await_status = |what, holds: &dyn Fn(&str) -> bool| {
        frmcs_tests::wait::until_true(what, || {
            Ok(lab
                .gateway_command(GATEWAY, "status", &[])
                .is_ok_and(|report| holds(&report)))
        })
    };

    await_status("the clock to be named", &|report| {
        report.contains("clock-wrong")
            && report.contains("it says 1971-01-01")
            && report.contains("is the local clock right?")
    })?;
    assert!(Application::new(&lab, "etcs")?.bind().is_err());
    lab.await_logged("is the local clock right? It says 1971-01-01")?;

    // A day ahead is within every certificate's time, but not within a token's.
    clock.set("+1d")?;
    await_status("the IdMS to disagree", &|it| {
        it.contains("but a server disagrees")
    })?;
    clock.set("+0")?;
    await_status("service", &|it| {
        it.starts_with("Ready") && it.contains("Alarms\n  none")
    })?;
    lab.await_logged("the clock has been set")?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(10_000)?;
    Ok(())
}

#[test]
fn a_radio_that_is_down_raises_an_alarm_until_it_is_back() -> Result<()> {
    let lab = Lab::up()?;
    lab.set("radio1", "coverage", serde_json::json!([]))?;
    assert_eq!(lab.await_alarm("radio-down")?["subject"], "radio1");
    assert!(
        lab.ops_page("/metrics")?
            .contains("frmcs_radio_up{radio=\"radio1\"} 0\n")
    );
    lab.set("radio1", "coverage", serde_json::Value::Null)?;
    lab.await_no_alarm()?;
    lab.await_logged("alarm cleared alarm=\"radio-down\"")
}

#[test]
fn a_wrong_password_raises_an_alarm_until_a_reload_corrects_it() -> Result<()> {
    let lab = Lab::small()?;
    let file = lab.directory().password_file("tcms-1");
    let password = fs::read(&file)?;
    fs::write(&file, "wrong")?;
    lab.reload("")?;
    assert_eq!(
        lab.await_alarm("client-failing")?["subject"],
        "tcms-1@home.example in home"
    );
    fs::write(&file, password)?;
    assert!(lab.reload("")?.contains("applications.tcms"));
    lab.await_ready(GATEWAY)?;
    lab.await_no_alarm()
}

#[test]
fn state_that_cannot_be_written_raises_an_alarm_and_is_written_later() -> Result<()> {
    let lab = Lab::small()?;
    let state = lab.path().join("state/gateway");
    fs::remove_dir_all(&state)?;
    fs::write(&state, "in the way")?;
    lab.gateway_command(GATEWAY, "train-data", &["--train-number", "4711"])?;
    lab.await_alarm("state-not-writable")?;
    Player::ready(&lab, "etcs")?.open("rbc-a", Family::V6)?;
    fs::remove_file(&state)?;
    lab.await_no_alarm()?;
    assert!(fs::read_to_string(state.join("state.json"))?.contains("4711"));
    Ok(())
}

#[test]
fn an_ops_port_that_is_taken_raises_an_alarm_and_stops_nothing() -> Result<()> {
    let lab = Lab::small()?;
    lab.stop(GATEWAY)?;
    let host = lab.host(GATEWAY)?;
    let _squatter = host.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:9780")?))?;
    lab.restart(GATEWAY)?;
    lab.await_alarm("ops-not-listening")?;
    Player::ready(&lab, "etcs")?
        .open("rbc-a", Family::V6)
        .map(drop)
}
