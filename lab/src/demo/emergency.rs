//! A tight-coupled cab radio makes a railway emergency call (FIS 2.2, 3.2, 4.3.6.2).

use anyhow::{Context, Result, ensure};
use obapp_api::LocationRequest;
use serde_json::json;

use super::{Train, ms, timed};
use crate::plan::{CAB_RADIO, HOME};
use crate::play::{CabRadio, Player};

const FRAMES: u16 = 50;

pub fn call(train: &mut Train) -> Result<String> {
    let cab = Player::ready(&train.lab, CAB_RADIO)?;
    let mut radio = CabRadio::register(&train.lab, HOME)?;
    let subscription = cab.subscribe(&LocationRequest::default().with_period(1))?;
    let location = cab.await_location(subscription, |report| report.gnss_information.is_some())?;
    radio.report(&location)?;

    let (call, time) = timed(|| radio.call_emergency())?;
    call.talk(FRAMES)?;
    let state = train.lab.admin(HOME.name, &json!({ "command": "state" }))?;
    let heard = &state["voiceCalls"][0];
    ensure!(heard["emergency"] == true, "the controller has {heard}");
    radio.hang_up(call)?;
    cab.call(cab.binding.deregister())?;

    let fix = location.gnss_information.context("no fix")?;
    Ok(format!(
        "the cab radio registers and reports {:.4} N {:.4} E\n\
         the controller answers in {}; {FRAMES} RTP packets each way",
        fix.latitude,
        fix.longitude,
        ms(time)
    ))
}
