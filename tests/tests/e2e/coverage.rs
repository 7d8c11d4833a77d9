//! Radios that fail, and tunnels.

use std::time::Duration;

use anyhow::Result;
use frmcs_tests::{Connection, Family, Impairment, Lab, Numbered, Player};
use obapp_api::{Event, SessionCause};

const LONG_HOLD: &str = "timers.session-hold = '120s'";

#[test]
fn traffic_moves_from_a_radio_that_goes_silent() -> Result<()> {
    traffic_moves(|lab| lab.set("radio0", "silent", true))
}

#[test]
fn traffic_moves_from_a_radio_that_reports_its_loss() -> Result<()> {
    traffic_moves(|lab| lab.link("radio0", no_coverage()))
}

#[test]
fn a_tcp_connection_survives_ten_seconds_without_coverage() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config(LONG_HOLD)
        .trackside_config(LONG_HOLD)
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let connection = Connection::open(&etcs.host, session.destination)?;
    lab.link_all(no_coverage())?;
    std::thread::scope(|scope| {
        let message = scope.spawn(|| connection.exchange(1023));
        // The length of the tunnel.
        std::thread::sleep(Duration::from_secs(10));
        assert!(!message.is_finished());
        lab.link_all(Impairment::default())?;
        message.join().unwrap()
    })?;
    assert_eq!(closures(&etcs), 0);
    lab.await_sessions("rbc-a", 1).map(drop)
}

#[test]
fn after_a_long_loss_sessions_close_and_service_returns() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("timers.session-hold = '2s'")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let lost = etcs.open("rbc-a", Family::V6)?;
    lab.link_all(no_coverage())?;
    etcs.await_availability(false)?;
    assert_eq!(
        etcs.await_closure(lost.session_id)?.cause,
        SessionCause::McxNotReachable
    );

    lab.link_all(Impairment::default())?;
    etcs.await_availability(true)?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    assert_eq!(closures(&etcs), 1);
    Ok(())
}

fn traffic_moves(fail: impl Fn(&Lab) -> Result<()>) -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let connection = Connection::open(&etcs.host, session.destination)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(20)?;
    lab.await_session(session.session_id, "start on radio0", |s| {
        s["radio"] == "radio0"
    })?;

    fail(&lab)?;
    stream.await_echoes(50)?;
    lab.await_session(session.session_id, "move to radio1", |s| {
        s["radio"] == "radio1"
    })?;
    connection.exchange(1023)?;
    assert_eq!((stream.finish().duplicated, closures(&etcs)), (0, 0));
    lab.await_sessions("rbc-a", 1).map(drop)
}

fn no_coverage() -> Impairment {
    Impairment {
        down: true,
        ..Impairment::default()
    }
}

fn closures(player: &Player) -> usize {
    let events = player.events().into_iter();
    events
        .filter(|event| matches!(event, Event::SessionClosure(_)))
        .count()
}
