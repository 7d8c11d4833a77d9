//! The gateway opposite software that others wrote.

mod kamailio;
mod openid;
mod wireshark;

use std::fs::File;
use std::process::Command;

use anyhow::{Context, Result};
use frmcs_tests::{Background, Connection, Family, GATEWAY, Lab, Player, Setup, plan, wait};
use obapp_api::{AliasRequest, AliasState};
use serde_json::json;

/// No set-up times out on a busy machine.
fn patient(options: &[&str]) -> Setup {
    let timers = "timers = { answer = '30s', session-setup = '50s' }";
    (Lab::with(options).gateway_config(timers)).trackside_config(timers)
}

/// Starts a program whose output is the lab's log of this name.
fn start(lab: &Lab, name: &str, command: &mut Command) -> Result<Background> {
    let log = File::create(lab.directory().log_file(name))?;
    let command = command.current_dir(lab.path()).stdout(log.try_clone()?);
    Background::start(command.stderr(log))
}

fn await_line(lab: &Lab, log: &str, text: &str) -> Result<()> {
    wait::until_true(&format!("{log} to log {text:?}"), || {
        Ok(lab.directory().log(log).contains(text))
    })
}

/// An alias, sessions both ways at home, the border, the same abroad, and the gateway's stop.
fn journey(lab: &Lab) -> Result<()> {
    let (etcs, tcms) = (Player::ready(lab, "etcs")?, Player::ready(lab, "tcms")?);
    let alias = AliasRequest::new("test.journey".parse()?);
    let activated = tcms.call(tcms.binding.activate_alias(&alias))?;
    assert_eq!(activated.state, AliasState::Active);
    sessions_both_ways(lab, &etcs, "rbc-a", Family::V6)?;

    // This one stays at home, so its dialog has to follow the client to a new address.
    let ground = tcms.open("tcms-ground", Family::V4)?;
    let lasting = Connection::open(&tcms.host, ground.destination)?;
    lasting.exchange(1023)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    etcs.await_transition()?;
    lab.await_status(GATEWAY, "have every radio abroad", |status| {
        let mut radios = status["radios"].as_array().into_iter().flatten();
        status["ready"] == true && radios.all(|radio| radio["domain"] == "abroad")
    })?;
    lab.await_state("abroad", "know ETCS as a visitor", |state| {
        state["registrations"]["etcs-2"]["migrated"] == true
    })?;
    sessions_both_ways(lab, &etcs, "rbc-b", Family::V4)?;
    lasting.exchange(1023)?;
    lab.await_session(ground.session_id, "have one leg", |it| it["legs"] == 1)?;
    lab.await_state("home", "have one call", |state| {
        state["calls"].as_array().map(Vec::len) == Some(1)
    })?;
    lab.tell("tcms-ground", "release")?;
    tcms.await_closure(ground.session_id)?;

    lab.stop(GATEWAY)?;
    for domain in ["home", "abroad"] {
        lab.await_state(domain, "see the train leave", |state| {
            let is_gone = |user| state["registrations"].get(user).is_none();
            state["calls"] == json!([]) && ["etcs-1", "etcs-2", "tcms-1"].into_iter().all(is_gone)
        })?;
    }
    Ok(())
}

/// Each end calls the other by its alias, and the one that was called hangs up.
fn sessions_both_ways(lab: &Lab, etcs: &Player, rbc: &str, family: Family) -> Result<()> {
    let outgoing = etcs.open(rbc, family)?;
    Connection::open(&etcs.host, outgoing.destination)?.exchange(20_000)?;
    lab.tell(rbc, "release")?;
    etcs.await_closure(outgoing.session_id)?;

    let ipv4 = family == Family::V4;
    let call = json!({ "command": "call", "remote": plan::ETCS_ALIAS, "ipv4": ipv4 });
    lab.admin(rbc, &call)?;
    let id = etcs.await_incoming()?.session_id;
    let incoming = etcs.call(etcs.binding.accept_session(id, etcs.addresses.of(family)))?;
    let caller = incoming.destination.context("the caller has no address")?;
    Connection::open(&etcs.host, caller)?.exchange(20_000)?;
    etcs.close(id)?;
    lab.await_sessions(rbc, 0).map(drop)
}
