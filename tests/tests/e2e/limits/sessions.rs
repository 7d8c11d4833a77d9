//! The number of sessions, and what a gateway does with all of them at once.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::panic::resume_unwind;
use std::thread;

use anyhow::{Context, Result, bail};
use frmcs_tests::{FAMILIES, Family, Lab, PATIENCE, Player, plan};
use obapp_api::{Event, FinalAnswer, SessionCause, SessionOpened};
use serde_json::json;

use super::{CAP, beside_etcs, cap_memory, names, setup};

const TRACKSIDE: &str = plan::TRACKSIDE_A.name;
const GROUND: &str = plan::TCMS_GROUND.name;
const AT_ONCE: usize = 64;

#[test]
fn an_application_on_board_may_have_64_sessions() -> Result<()> {
    let lab = setup(&[]).up()?;
    beside_etcs(&lab, |_| {
        let tcms = Player::ready(&lab, "tcms")?;
        let sessions = open(&tcms, 64)?;
        let refusal = tcms.request(GROUND, Family::V6).err().context("taken")?;
        names(&refusal, "429")?;
        names(&refusal, "64 sessions, which is limits.sessions")?;
        Player::ready(&lab, "ato")?.open("ato-ts", Family::V6)?;

        tcms.close(sessions[0].session_id)?;
        let mut sessions = Vec::from(&sessions[1..]);
        sessions.extend(open(&tcms, 1)?);
        each_echoes(&tcms, &sessions)
    })
}

/// One train stands in for thousands.
#[test]
fn a_trackside_gateway_holds_4096_sessions_and_ends_each_when_it_stops() -> Result<()> {
    let unhurried = "limits.requests-per-second = 100000";
    let setup = setup(&["--log-level", "warn"]).trackside_config(unhurried);
    let setup = setup.gateway_config(unhurried);
    let lab = setup.gateway_config("limits.sessions = 4096").up()?;
    cap_memory(&lab, TRACKSIDE, CAP)?;
    let tcms = Player::ready(&lab, "tcms")?;
    let sessions = beside_etcs(&lab, |_| {
        // ETCS has the 4096th.
        let sessions = open(&tcms, 4095)?;
        let call = json!({ "command": "call", "remote": plan::ETCS_ALIAS });
        let refusal = lab.admin(GROUND, &call).err().context("taken")?;
        names(
            format!("{refusal:#}"),
            "4096 sessions, which is limits.total-sessions",
        )?;
        each_echoes(&tcms, &sessions)?;
        Ok(sessions)
    })?;

    lab.stop(TRACKSIDE)?;
    for session in &sessions {
        let end = tcms.await_closure(session.session_id)?;
        assert_eq!(end.cause, SessionCause::RemoteReleased, "{}", end.detail);
    }
    await_last_words(&lab)?;
    lab.await_state(plan::HOME.name, "forget the gateway", |state| {
        state["calls"] == json!([]) && state["registrations"][GROUND].is_null()
    })
    .map(drop)
}

fn open(tcms: &Player, count: usize) -> Result<Vec<SessionOpened>> {
    let mut sessions = Vec::new();
    while sessions.len() < count {
        let batch = FAMILIES
            .into_iter()
            .cycle()
            .take(AT_ONCE.min(count - sessions.len()));
        let asked = thread::scope(|scope| {
            let ask = |family| scope.spawn(move || tcms.request(GROUND, family));
            let threads = Vec::from_iter(batch.map(ask)).into_iter();
            let asked = threads.map(|it| it.join().unwrap_or_else(|it| resume_unwind(it)));
            asked.collect::<Result<Vec<_>>>()
        });
        for id in asked? {
            match tcms.await_answer(id)? {
                FinalAnswer::Success(opened) => sessions.push(opened),
                failure => bail!("after {} sessions: {failure:?}", sessions.len()),
            }
        }
    }
    Ok(sessions)
}

fn each_echoes(tcms: &Player, sessions: &[SessionOpened]) -> Result<()> {
    let socket = tcms.host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut heard = HashSet::new();
    for batch in sessions.chunks(AT_ONCE) {
        for session in batch {
            socket.send_to(
                b"?",
                SocketAddr::new(session.destination, plan::ECHO_PORTS[0]),
            )?;
        }
        for _ in batch {
            heard.insert(socket.recv_from(&mut [0]).context("an echo was lost")?.1);
        }
    }
    assert_eq!(heard.len(), sessions.len());
    Ok(())
}

/// The trackside application is told of its sessions' ends, and then of its binding's.
fn await_last_words(lab: &Lab) -> Result<()> {
    let state = lab.await_state(GROUND, "lose its binding", |state| {
        state["ready"] == false && state["sessions"] == json!([])
    })?;
    let events: Vec<Event> = serde_json::from_value(state["events"].clone())?;
    let last = Vec::from_iter(events.iter().rev().take(3).map(Event::name));
    assert_eq!(
        last,
        [
            "upcomingDeregistrationNotif",
            "fsdAvlNotif",
            "sessionClosureNotif"
        ]
    );
    Ok(())
}
