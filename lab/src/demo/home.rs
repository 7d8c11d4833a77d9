//! The steps that need no border.

use std::time::Duration;

use anyhow::{Result, ensure};
use obapp_api::{Event, SessionCause};
use serde_json::json;

use super::{Link, Train, earlier, ms, timed};
use crate::plan::{self, Family, GATEWAY};
use crate::play::{self, Connection};

/// The longest ETCS message (SUBSET-037-3).
pub const MESSAGE: usize = 1023;

pub fn etcs_calls_its_rbc(train: &mut Train) -> Result<String> {
    let rbc = train
        .rbc
        .insert(Link::open(&train.etcs, "rbc-a", Family::V6)?);
    Ok(format!("rbc-a by alias, IPv6: {}", rbc.prove(MESSAGE)?))
}

pub fn ato_calls_trackside(train: &mut Train) -> Result<String> {
    let link = Link::open(&train.ato, "ato-ts", Family::V6)?;
    let report = train.ato_trackside.insert(link).prove(100_000)?;
    Ok(format!("ato-ts by alias, IPv6: {report}"))
}

pub fn tcms_calls_ground(train: &mut Train) -> Result<String> {
    let link = Link::open(&train.tcms, "tcms-ground", Family::V4)?;
    let report = train.ground.insert(link).prove(5_000_000)?;
    Ok(format!("by MCData ID, IPv4: {report}"))
}

/// Host to network: the session gives a DNS server, and the rest is found through that.
pub fn pki_look_up(train: &mut Train) -> Result<String> {
    let (etcs, name) = (&train.etcs, plan::PKI_SERVER_NAME);
    let session = etcs.open("pki", Family::V6)?;
    let (server, time) = timed(|| play::look_up(&etcs.host, session.destination, name))?;
    let echoed = Connection::open(&etcs.host, server)?.exchange(4096)?;
    etcs.close(session.session_id)?;
    let time = ms(time);
    Ok(format!(
        "{name} is {server} ({time}), {echoed} bytes echoed by it"
    ))
}

/// FIS 4.1.6.2: a second session beside the first, both in the serving domain.
pub fn rbc_handover(train: &mut Train) -> Result<String> {
    let mut reports = Vec::new();
    for next in ["rbc-b", "rbc-a"] {
        let accepting = Link::open(&train.etcs, next, Family::V6)?;
        accepting.connection.exchange(MESSAGE)?;
        reports.push(format!("to {next} in {}", ms(accepting.set_up_in)));
        let handing_over = earlier(train.rbc.replace(accepting))?;
        handing_over.connection.exchange(MESSAGE)?;
        train.etcs.close(handing_over.session.session_id)?;
    }
    let reports = reports.join(", back ");
    Ok(format!("{reports}; both RBCs answer during each"))
}

pub fn trackside_release(train: &mut Train) -> Result<String> {
    let session = earlier(train.ato_trackside.take())?.session;
    let (end, time) = timed(|| {
        train
            .lab
            .admin("ato-ts", &json!({ "command": "release" }))?;
        train.ato.await_closure(session.session_id)
    })?;
    ensure!(end.cause == SessionCause::RemoteReleased, "{end:?}");
    let answered = play::ping(&train.ato.host, session.destination, Duration::from_secs(1))?;
    ensure!(!answered, "ato-ts still answers ping");
    let time = ms(time);
    Ok(format!(
        "ato-ts hangs up, ATO knows in {time}; nothing passes after it"
    ))
}

pub fn shutdown(train: &mut Train) -> Result<String> {
    let rbc = earlier(train.rbc.take())?.session;
    let ((), time) = timed(|| train.lab.stop(GATEWAY))?;
    train.etcs.await_end()?;
    let events = train.etcs.events();
    let in_order = matches!(
        events.as_slice(),
        [.., Event::SessionClosure(end), Event::ServiceAvailability(service), Event::UpcomingDeregistration(_)]
            if end.session_id == rbc.session_id && !service.available
    );
    ensure!(in_order, "ETCS was told {}", json!(events));
    let state = json!({ "command": "state" });
    for remote in ["rbc-b", "tcms-ground"] {
        let is_free = |state: &serde_json::Value| state["sessions"] == json!([]);
        train
            .lab
            .await_admin(remote, &state, "lose its session", is_free)?;
    }
    let time = ms(time);
    Ok(format!(
        "sessions closed at both ends, applications told, exit 0 in {time}"
    ))
}
