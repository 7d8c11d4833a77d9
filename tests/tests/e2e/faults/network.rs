//! Servers that lose their memory, tokens that run out, and a bad radio link.

use frmcs_tests::{Impairment, Numbered, plan};
use serde_json::json;

use super::*;

#[test]
fn a_session_loses_no_packet_when_its_server_is_killed_and_gets_a_new_dialog() -> Result<()> {
    let lab = patient_lab(&[]).up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(10)?;
    lab.restart("home")?;
    lab.await_state("home", "carry the session again", |state| {
        state["calls"][0]["state"] == "established"
    })?;
    lab.await_session(session.session_id, "have one leg", |it| it["legs"] == 1)?;
    stream.await_echoes(10)?;
    stream.finish().flawless()?;
    assert_no_closure(&etcs);
    // The release reaches the RBC, which it could not by the old dialog.
    etcs.close(session.session_id)?;
    lab.await_sessions("rbc-a", 0).map(drop)
}

#[test]
fn a_server_that_has_forgotten_the_train_costs_no_session_request() -> Result<()> {
    for (transport, keep_registration) in [("tcp", true), ("udp", false)] {
        let lab = patient_lab(&["--transport", transport]).up()?;
        let etcs = Player::ready(&lab, "etcs")?;
        forget(&lab, "etcs-1", keep_registration)?;
        use_a_session(&etcs, "rbc-a")?;
        await_holder(&lab, plan::ETCS_ALIAS)?;
    }
    Ok(())
}

/// The check that finds this out after a minute is tested on virtual time, in `mcx-client`.
#[test]
fn an_idle_rbc_that_is_forgotten_finds_out_at_its_next_renewal() -> Result<()> {
    let lab = patient_lab(&["--domain-settings", r#"{"subscription-seconds": 4}"#]).up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    forget(&lab, "rbc-a", false)?;
    await_holder(&lab, plan::REMOTES[0].remote_id())?;
    use_a_session(&etcs, "rbc-a")
}

#[test]
fn tokens_expire_while_the_idms_is_away_and_an_open_session_loses_nothing() -> Result<()> {
    let lab = patient_lab(&[]).up()?;
    lab.set("home", "token-seconds", 4)?;
    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY)?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = insist(&etcs, "rbc-a")?;
    let stream = Numbered::start(&etcs.host, session.destination)?;

    // As the kernel answers for a process that has been killed.
    let closed = "add table inet idms
        add chain inet idms input { type filter hook input priority 0; }
        add rule inet idms input tcp dport 443 reject with tcp reset";
    lab.run("home", &["nft", closed])?;
    lab.await_state("home", "see the token expire", |state| {
        state["authorisations"].get("etcs-1").is_none()
    })?;
    etcs.await_availability(false)?;
    await_status(&lab, "the login to be blamed", |status| {
        status["clients"].to_string().contains("login failed")
    })?;
    assert!(etcs.open("rbc-b", Family::V6).is_err());

    lab.set("home", "token-seconds", 3600)?;
    lab.run("home", &["nft", "delete table inet idms"])?;
    await_holder(&lab, plan::ETCS_ALIAS)?;
    lab.await_ready(GATEWAY)?;
    use_a_session(&etcs, "rbc-b")?;
    stream.finish().flawless()?;
    assert_no_closure(&etcs);
    Ok(())
}

#[test]
fn sessions_open_and_last_with_a_fifth_of_the_packets_lost_and_reordering() -> Result<()> {
    let lab = patient_lab(&["--transport", "udp"]).up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    lab.link_all(Impairment {
        delay_ms: 5.0,
        jitter_ms: 40.0,
        loss_percent: 20.0,
        ..Impairment::default()
    })?;
    let sessions = [insist(&etcs, "rbc-a")?, insist(&etcs, "rbc-b")?];
    let stream = Numbered::start(&etcs.host, sessions[0].destination)?;
    stream.await_echoes(200)?;
    let tally = stream.tally();
    // Each way loses a fifth, so 64% come back.
    assert!(tally.lost() > tally.sent / 5, "{tally}");
    assert!(tally.reordered > 0 && tally.duplicated == 0, "{tally:?}");
    assert_no_closure(&etcs);
    for session in sessions {
        etcs.close(session.session_id)?;
    }

    lab.link_all(Impairment::default())?;
    lab.await_state("home", "have no call", |state| state["calls"] == json!([]))?;
    lab.await_sessions("rbc-a", 0)?;
    lab.await_sessions("rbc-b", 0)?;
    lab.await_ready(GATEWAY)?;
    use_a_session(&etcs, "rbc-a")
}

fn forget(lab: &Lab, user: &str, keep_registration: bool) -> Result<()> {
    let request =
        json!({ "command": "forget", "user": user, "keep-registration": keep_registration });
    lab.admin("home", &request).map(drop)
}

fn await_holder(lab: &Lab, alias: &str) -> Result<()> {
    let is_held = |state: &Value| state["aliases"].get(alias).is_some();
    (lab.await_state("home", &format!("know {alias}"), is_held)).map(drop)
}
