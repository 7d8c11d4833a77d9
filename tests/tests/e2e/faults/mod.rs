//! Things are broken on purpose, and service holds or comes back by itself.

mod applications;
mod host;
mod kills;
mod network;

use anyhow::{Context, Result};
use frmcs_tests::{Connection, Family, GATEWAY, Lab, Player, Setup, wait};
use obapp_api::{Event, SessionOpened};
use serde_json::Value;

/// A lab with one fixed radio, in which no session times out on a busy machine.
fn patient_lab(options: &[&str]) -> Setup {
    let patient = "timers = { answer = '30s', session-setup = '50s', session-hold = '120s' }";
    let options = [&["--radios", "fixed", "--single-radio"], options].concat();
    (Lab::with(&options).gateway_config(patient)).trackside_config(patient)
}

/// Waits for a status of the train's gateway, also of one that the test has started itself.
fn await_status(lab: &Lab, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
    wait::until(what, || Ok(lab.status(GATEWAY).ok().filter(&holds)))
}

fn await_ready(lab: &Lab) -> Result<Value> {
    await_status(lab, "the gateway to be ready", |it| it["ready"] == true)
}

/// Asks for a session until there is one, as an application does.
fn insist(player: &Player, remote: &str) -> Result<SessionOpened> {
    let mut refusal = String::new();
    let session = wait::until("a session", || {
        let outcome = player.open(remote, Family::V6);
        Ok(outcome.map_err(|why| refusal = format!("{why:#}")).ok())
    });
    session.context(refusal)
}

/// A new session opens at the first try, carries data, and closes.
fn use_a_session(player: &Player, remote: &str) -> Result<()> {
    let session = player.open(remote, Family::V6)?;
    Connection::open(&player.host, session.destination)?.exchange(10_000)?;
    player.close(session.session_id)
}

fn assert_no_closure(player: &Player) {
    let events = player.events();
    let is_closure = |event| matches!(event, &Event::SessionClosure(_));
    assert!(!events.iter().any(is_closure), "{events:?}");
}
