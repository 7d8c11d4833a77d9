//! Each limit, met and then passed, with the gateway under a memory cap and ETCS beside the offender.

mod configuration;
mod requests;
mod servers;
mod sessions;

use std::process::Command;

use anyhow::{Result, ensure};
use frmcs_tests::{Family, GATEWAY, Lab, Numbered, Player, Setup, output_of};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const CAP: usize = 64 * MIB;
/// A gateway that kept so much input would die.
const BEYOND_THE_CAP: usize = 2 * CAP;
/// No time-out is under test here.
const TIMERS: &str = "[timers]
    answer = '30s'
    radio-silence = '60s'
    session-setup = '60s'
    stream-grace = '600s'";

fn setup(options: &[&str]) -> Setup {
    let setup = Lab::with(&[&["--radios", "fixed"], options].concat());
    setup.gateway_config(TIMERS).trackside_config(TIMERS)
}

/// From now on, an allocation that takes the heap and stacks past `bytes` aborts the gateway.
fn cap_memory(lab: &Lab, host: &str, bytes: usize) -> Result<()> {
    let pid = lab.directory().pid(host)?;
    let arguments = [format!("--pid={pid}"), format!("--data={bytes}")];
    output_of(Command::new("prlimit").args(arguments)).map(drop)
}

/// While `offence` runs, ETCS must lose no packet and be told of nothing.
fn beside_etcs<T>(lab: &Lab, offence: impl FnOnce(&Player) -> Result<T>) -> Result<T> {
    cap_memory(lab, GATEWAY, CAP)?;
    let etcs = Player::ready(lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(10)?;
    let told = etcs.events();

    let outcome = offence(&etcs)?;

    stream.await_echoes(10)?;
    stream.finish().flawless()?;
    assert_eq!(etcs.call(etcs.binding.sessions())?, [session.session_id]);
    assert_eq!(etcs.events(), told);
    Ok(outcome)
}

fn names(refusal: impl ToString, limit: &str) -> Result<()> {
    let refusal = refusal.to_string();
    ensure!(refusal.contains(limit), "no {limit:?} in {refusal}");
    Ok(())
}

/// `depth` JSON arrays within each other.
fn nested_json(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

/// `text`, and spaces up to `length`.
fn padded(text: &str, length: usize) -> String {
    text.to_owned() + &" ".repeat(length - text.len())
}
