//! Inter-FRMCS-service-domain transitions.

use anyhow::Result;
use frmcs_tests::{Connection, Family, GATEWAY, Impairment, Lab, Numbered, Player, plan, wait};
use obapp_api::Event;
use serde_json::{Value, json};

#[test]
fn a_nominal_crossing_loses_no_packet() -> Result<()> {
    let lab = slow_radios()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let old = etcs.open("rbc-a", Family::V6)?;
    let to_old = Numbered::start(&etcs.host, old.destination)?;
    to_old.await_echoes(20)?;

    cross(&lab, &etcs, "abroad")?;
    let new = etcs.open("rbc-b", Family::V6)?;
    let to_new = Numbered::start(&etcs.host, new.destination)?;
    to_new.await_echoes(20)?;
    lab.await_session(old.session_id, "stay at home", |s| s["domain"] == "home")?;
    lab.await_session(new.session_id, "run abroad", |s| s["domain"] == "abroad")?;

    to_old.finish().flawless()?;
    etcs.close(old.session_id)?;
    lab.await_state("home", "see ETCS retire", |state| {
        !is_registered(state, "etcs-1")
    })?;
    await_radios_in(&lab, "abroad")?;
    to_new.await_echoes(50)?;
    to_new.finish().flawless().map(drop)
}

#[test]
fn a_session_opened_during_migration_moves_and_loses_no_packet() -> Result<()> {
    let lab = slow_radios()?;
    let etcs = Player::ready(&lab, "etcs")?;
    lab.set("abroad", "hold-migration", true)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    lab.await_state("abroad", "be asked", |state| {
        state["held"]["etcs-2"] == "migration"
    })?;

    let session = etcs.open("rbc-b", Family::V6)?;
    let id = session.session_id;
    let connection = Connection::open(&etcs.host, session.destination)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(20)?;
    lab.await_session(id, "start at home", |s| s["domain"] == "home")?;
    let at_the_rbc = lab.await_sessions("rbc-b", 1)?["sessions"][0].take();

    lab.set("abroad", "hold-migration", false)?;
    etcs.await_transition()?;
    lab.await_session(id, "move", |s| s["domain"] == "abroad" && s["legs"] == 1)?;
    lab.await_state("home", "have no call", |state| state["calls"] == json!([]))?;
    stream.await_echoes(50)?;
    stream.finish().flawless()?;
    connection.exchange(1023)?;
    let moved = &lab.await_sessions("rbc-b", 1)?["sessions"][0];
    for field in ["sessionId", "remoteId", "destApplicationIPAddress"] {
        assert_eq!(moved[field], at_the_rbc[field]);
    }
    assert!(
        !etcs
            .events()
            .iter()
            .any(|event| matches!(event, Event::SessionClosure(_)))
    );
    Ok(())
}

#[test]
fn twenty_crossings_leave_nothing_behind() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("timers.session-hold = '2s'")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let before = inventory(&lab)?;
    let mut session = etcs.open("rbc-a", Family::V6)?;
    for (domain, rbc) in [("abroad", "rbc-b"), ("home", "rbc-a")].repeat(10) {
        cross(&lab, &etcs, domain)?;
        let next = etcs.open(rbc, Family::V6)?;
        for open in [&session, &next] {
            Connection::open(&etcs.host, open.destination)?.exchange(1023)?;
        }
        etcs.close(std::mem::replace(&mut session, next).session_id)?;
    }
    etcs.close(session.session_id)?;
    await_radios_in(&lab, "home")?;
    let mut after = Value::Null;
    let settled = wait::until_true("everything to be as before", || {
        after = inventory(&lab)?;
        Ok(after == before)
    });
    assert_eq!(after, before);
    settled
}

#[test]
fn with_one_radio_a_tcp_connection_outlives_the_crossing() -> Result<()> {
    let lab = Lab::with(&["--single-radio"]).up()?;
    let (etcs, tcms) = (Player::ready(&lab, "etcs")?, Player::ready(&lab, "tcms")?);
    let rbc = etcs.open("rbc-b", Family::V6)?;
    let ground = tcms.open("tcms-ground", Family::V4)?;
    let connections = [
        Connection::open(&etcs.host, rbc.destination)?,
        Connection::open(&tcms.host, ground.destination)?,
    ];
    for domain in ["abroad", "home"] {
        cross(&lab, &etcs, domain)?;
        await_radios_in(&lab, domain)?;
        for connection in &connections {
            connection.exchange(10_000)?;
        }
        lab.await_session(ground.session_id, "stay at home", |s| s["domain"] == "home")?;
    }
    Ok(())
}

#[test]
fn a_train_that_starts_abroad_migrates_and_still_reaches_home() -> Result<()> {
    let lab = Lab::with(&["--start-abroad"]).up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    lab.await_status(GATEWAY, "be served abroad", |status| {
        status["servingDomain"] == "abroad"
    })?;
    let rbc = etcs.open("rbc-b", Family::V6)?;
    lab.await_session(rbc.session_id, "run abroad", |s| s["domain"] == "abroad")?;
    let pki = etcs.open("pki", Family::V6)?;
    for session in [rbc, pki] {
        Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    }
    Ok(())
}

#[test]
fn a_refused_migration_leaves_home_working_and_is_retried() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("timers.transition-retry = '1s'")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    lab.set("abroad", "refuse-migration", true)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    lab.await_state("abroad", "refuse", |state| state["refusals"] != json!([]))?;
    assert_eq!(lab.status(GATEWAY)?["servingDomain"], "home");
    etcs.open("rbc-b", Family::V6)?;

    lab.set("abroad", "refuse-migration", false)?;
    etcs.await_transition()?;
    stream.await_echoes(20)?;
    stream.finish().flawless().map(drop)
}

#[test]
fn only_ato_may_trigger_a_transition_and_it_survives_a_restart() -> Result<()> {
    let lab = Lab::up()?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let abroad = "abroad".parse()?;
    let refusal = tcms.call(tcms.binding.transition(&abroad)).unwrap_err();
    assert!(refusal.to_string().contains("403"), "{refusal}");
    ato.call(ato.binding.transition(&abroad))?;
    ato.await_transition()?;

    lab.stop(GATEWAY)?;
    lab.restart(GATEWAY)?;
    assert_eq!(lab.await_ready(GATEWAY)?["servingDomain"], "abroad");
    Ok(())
}

#[test]
fn radios_that_find_themselves_abroad_trigger_the_transition() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-b", Family::V6)?;
    let connection = Connection::open(&etcs.host, session.destination)?;
    for radio in ["radio0", "radio1"] {
        lab.set(radio, "coverage", [plan::ABROAD.plmn])?;
    }
    etcs.await_transition()?;
    connection.exchange(1023).map(drop)
}

fn slow_radios() -> Result<Lab> {
    let lab = Lab::up()?;
    lab.link_all(Impairment {
        delay_ms: 40.0,
        ..Impairment::default()
    })?;
    Ok(lab)
}

fn cross(lab: &Lab, player: &Player, domain: &str) -> Result<()> {
    lab.gateway_command(GATEWAY, "transition", &[domain])?;
    player.await_transition()
}

pub fn await_radios_in(lab: &Lab, domain: &str) -> Result<Value> {
    lab.await_status(
        GATEWAY,
        &format!("have every radio in {domain}"),
        |status| {
            let mut radios = status["radios"].as_array().into_iter().flatten();
            status["ready"] == true && radios.all(|radio| radio["domain"] == domain)
        },
    )
}

fn is_registered(state: &Value, user: &str) -> bool {
    state["registrations"].get(user).is_some()
}

/// How many of each thing there are that a crossing could leak.
pub fn inventory(lab: &Lab) -> Result<Value> {
    let length = |value: &Value| match value {
        Value::Object(fields) => Some(fields.len()),
        other => other.as_array().map(Vec::len),
    };
    let status = lab.status(GATEWAY)?;
    let mut counts = json!({
        "clients": length(&status["clients"]),
        "sessions": length(&status["sessions"]),
    });
    for domain in ["home", "abroad"] {
        let state = lab.tell(domain, "state")?;
        for kind in ["registrations", "authorisations", "subscriptions", "calls"] {
            counts[domain][kind] = json!(length(&state[kind]));
        }
    }
    for view in [
        "ip route show table all",
        "ip rule",
        "ip -6 rule",
        "ip -oneline address",
        "nft list ruleset",
        "ss -Hnua",
        "ss -Hnt state established state close-wait",
    ] {
        let line: Vec<_> = view.split(' ').collect();
        counts[view] = lab.run(GATEWAY, &line)?.lines().count().into();
    }
    Ok(counts)
}
