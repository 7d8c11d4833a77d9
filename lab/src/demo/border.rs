//! The inter-FRMCS-service-domain transition, with ETCS's packets counted (FIS 4.1.6.3).

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::home::MESSAGE;
use super::{Link, Train, earlier};
use crate::gnss;
use crate::link::Impairment;
use crate::plan::{ABROAD, BORDER_LATITUDE, Family, GNSS};
use crate::play::Numbered;

const DELAY_MS: f64 = 40.0;
const SPEED_KMH: f64 = 300.0;
/// Half a second's worth.
const STRETCH: usize = 50;

#[derive(Default)]
pub struct Crossing {
    to_old_rbc: Option<Numbered>,
    to_new_rbc: Option<(Link, Numbered)>,
}

pub fn approach(train: &mut Train) -> Result<String> {
    train.lab.link_all(Impairment {
        delay_ms: DELAY_MS,
        ..Impairment::default()
    })?;
    let rbc = earlier(train.rbc.as_ref())?;
    let stream = Numbered::start(&train.etcs.host, rbc.session.destination)?;
    train
        .crossing
        .to_old_rbc
        .insert(stream)
        .await_echoes(STRETCH)?;
    Ok(format!(
        "radio delay {DELAY_MS} ms each way; a numbered packet to rbc-a every 10 ms"
    ))
}

/// Nobody tells the gateway: it finds from the train's position that it is abroad.
pub fn transition(train: &mut Train) -> Result<String> {
    let drive = gnss::Request::Drive {
        route: vec![[ABROAD.station()[0], ABROAD.inland(0.5)]],
        speed: SPEED_KMH / 3.6,
    };
    train.lab.admin(GNSS, &drive)?;
    train.etcs.await_transition()?;
    train.ato.await_transition()?;
    let state = train.lab.admin(GNSS, &gnss::Request::State)?;
    let latitude = state["at"][1].as_f64().context("no position")?;
    let metres = (BORDER_LATITUDE - latitude) * gnss::METRES_PER_DEGREE;
    ensure!(metres > 0.0, "the transition came before the border");
    Ok(format!(
        "at {SPEED_KMH} km/h, by GNSS: ETCS and ATO have service abroad {metres:.0} m past the border"
    ))
}

pub fn next_rbc(train: &mut Train) -> Result<String> {
    let link = Link::open(&train.etcs, "rbc-b", Family::V6)?;
    let report = link.prove(MESSAGE)?;
    let stream = Numbered::start(&train.etcs.host, link.session.destination)?;
    stream.await_echoes(STRETCH)?;
    train.crossing.to_new_rbc = Some((link, stream));

    let abroad = train
        .lab
        .admin(ABROAD.name, &json!({ "command": "state" }))?;
    let carried = abroad["calls"]
        .as_array()
        .is_some_and(|calls| !calls.is_empty());
    ensure!(carried, "the session does not go through the domain abroad");
    Ok(format!("rbc-b through the domain abroad: {report}"))
}

pub fn old_rbc_released(train: &mut Train) -> Result<String> {
    let (new, to_new) = earlier(train.crossing.to_new_rbc.take())?;
    let old = earlier(train.rbc.replace(new))?;
    old.connection.exchange(MESSAGE)?;
    let before = earlier(train.crossing.to_old_rbc.take())?
        .finish()
        .flawless()?;
    train.etcs.close(old.session.session_id)?;
    to_new.await_echoes(STRETCH)?;
    let after = to_new.finish().flawless()?;
    Ok(format!("rbc-a: {before}\nrbc-b: {after}"))
}

pub fn tcms_stays_home(train: &mut Train) -> Result<String> {
    let echoed = earlier(train.ground.as_ref())?
        .connection
        .exchange(100_000)?;
    Ok(format!(
        "its TCP connection from before the border echoes {echoed} bytes"
    ))
}
