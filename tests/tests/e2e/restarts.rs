//! Each party is killed in turn, and service comes back by itself.

use anyhow::Result;
use frmcs_tests::{Connection, Family, GATEWAY, Lab, Player, output_of, wait};

#[test]
fn after_a_gateway_crash_the_application_binds_again() -> Result<()> {
    let lab = Lab::up()?;
    let before = Player::ready(&lab, "etcs")?;
    before.open("rbc-a", Family::V6)?;
    let pid = lab.directory().pid(GATEWAY)?;
    output_of(&mut lab.command("restart", &[GATEWAY])?)?;
    assert_ne!(lab.directory().pid(GATEWAY)?, pid);
    lab.await_ready(GATEWAY)?;

    // The first request may still meet the old connection.
    wait::until_true("the old id to be refused", || {
        let refusal = before.call(before.binding.sessions()).unwrap_err();
        Ok(refusal.to_string().contains("401 UNREGISTERED"))
    })?;
    let after = Player::ready(&lab, "etcs")?;
    let session = after.open("rbc-a", Family::V6)?;
    Connection::open(&after.host, session.destination)?.exchange(100_000)?;
    Ok(())
}

#[test]
fn service_returns_after_the_domain_has_crashed() -> Result<()> {
    service_returns_after_a_crash_of("home")
}

#[test]
fn service_returns_after_the_trackside_gateway_has_crashed() -> Result<()> {
    service_returns_after_a_crash_of("trackside-a")
}

fn service_returns_after_a_crash_of(host: &str) -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    output_of(&mut lab.command("restart", &[host])?)?;
    let session = wait::until("a session", || Ok(etcs.open("rbc-a", Family::V6).ok()))?;
    Connection::open(&etcs.host, session.destination)?.exchange(100_000)?;
    Ok(())
}
