//! Sessions in both directions, and each way in which one ends.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use frmcs_tests::{
    Connection, FAMILIES, Family, GATEWAY, Lab, Numbered, PATIENCE, Player, look_up, ping, plan,
    wait,
};
use obapp_api::{Event, FinalAnswer, SessionCause};
use serde_json::json;

#[test]
fn each_application_reaches_its_remote_in_both_families() -> Result<()> {
    let lab = Lab::up()?;
    for (app, remote) in [
        ("etcs", "rbc-a"),
        ("ato", "ato-ts"),
        ("tcms", "tcms-ground"),
    ] {
        let player = Player::ready(&lab, app)?;
        for family in FAMILIES {
            let session = player.open(remote, family)?;
            assert_eq!(session.next_hop, plan::TRAIN_LAN.router().of(family));
            Connection::open(&player.host, session.destination)?.exchange(200_000)?;
            player.close(session.session_id)?;
            lab.await_sessions(remote, 0)?;
        }
    }
    Ok(())
}

#[test]
fn the_rbc_sees_the_alias_and_the_priority_of_its_caller() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("categories.etcs.priority = 110401")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    etcs.open("rbc-a", Family::V6)?;
    let session = &lab.await_sessions("rbc-a", 1)?["sessions"][0];
    assert_eq!(session["remoteId"], plan::ETCS_ALIAS);
    assert_eq!(session["requestedPriority"], 110401);
    Ok(())
}

#[test]
fn an_rbc_handover_runs_two_sessions_side_by_side() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let first = etcs.open("rbc-a", Family::V6)?;
    let to_first = Numbered::start(&etcs.host, first.destination)?;
    let second = etcs.open("rbc-b", Family::V6)?;
    let to_second = Numbered::start(&etcs.host, second.destination)?;
    to_first.await_echoes(20)?;
    let first_tally = to_first.finish().flawless()?;
    etcs.close(first.session_id)?;
    lab.await_sessions("rbc-a", 0)?;
    to_second.await_echoes(20)?;
    let second_tally = to_second.finish().flawless()?;
    assert_eq!(lab.tell("rbc-a", "state")?["datagrams"], first_tally.sent);
    assert_eq!(lab.tell("rbc-b", "state")?["datagrams"], second_tally.sent);
    Ok(())
}

#[test]
fn host_to_network_finds_the_pki_through_dns() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    for family in FAMILIES {
        let session = etcs.open("pki", family)?;
        assert_eq!(session.destination, plan::PKI_DNS.of(family));
        let server = look_up(&etcs.host, session.destination, plan::PKI_SERVER_NAME)?;
        assert_eq!(server, plan::PKI_SERVER.of(family));
        Connection::open(&etcs.host, server)?.exchange(200_000)?;
        // The router of that network is outside its prefixes.
        let router = plan::PKI.addresses().of(family);
        assert!(!ping(&etcs.host, router, Duration::from_secs(1))?);
        etcs.close(session.session_id)?;
    }
    Ok(())
}

#[test]
fn the_trackside_calls_the_train_by_its_alias() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    for family in FAMILIES {
        let ipv4 = family == Family::V4;
        lab.admin(
            "rbc-a",
            &json!({ "command": "call", "remote": plan::ETCS_ALIAS, "ipv4": ipv4 }),
        )?;
        let incoming = etcs.await_incoming()?;
        assert_eq!(incoming.remote_id.as_str(), "id031123.ty01.cc00c.ertms");
        let (id, local) = (incoming.session_id, etcs.addresses.of(family));
        let session = etcs.call(etcs.binding.accept_session(id, local))?;
        let rbc = session.destination.context("the caller has no address")?;
        Connection::open(&etcs.host, rbc)?.exchange(200_000)?;
        etcs.close(id)?;
        lab.await_sessions("rbc-a", 0)?;
    }
    Ok(())
}

#[test]
fn a_release_from_the_trackside_closes_that_session_alone() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let (released, kept) = (
        etcs.open("rbc-a", Family::V6)?,
        etcs.open("rbc-b", Family::V6)?,
    );
    lab.tell("rbc-a", "release")?;
    assert_eq!(
        etcs.await_closure(released.session_id)?.cause,
        SessionCause::RemoteReleased
    );
    assert!(!ping(
        &etcs.host,
        released.destination,
        Duration::from_secs(1)
    )?);
    assert!(ping(&etcs.host, kept.destination, PATIENCE)?);
    assert_eq!(etcs.call(etcs.binding.sessions())?, [kept.session_id]);
    Ok(())
}

#[test]
fn a_remote_that_declines_ignores_or_is_away_gives_its_own_cause() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("timers.session-setup = '30s'")
        .trackside_config("timers = { answer = '2s', stream-grace = '1s' }")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let attempt = || match etcs.await_answer(etcs.request("rbc-a", Family::V6)?)? {
        FinalAnswer::Declined(end) => Ok(("declined", end.cause)),
        FinalAnswer::Failed(end) => Ok(("failed", end.cause)),
        other => bail!("{other:?}"),
    };
    lab.tell("rbc-a", "decline-next")?;
    assert_eq!(attempt()?, ("declined", SessionCause::RemoteDeclined));
    lab.tell("rbc-a", "ignore-next")?;
    assert_eq!(attempt()?, ("failed", SessionCause::RemoteNotReachable));
    lab.stop("rbc-a")?;
    assert_eq!(attempt()?, ("failed", SessionCause::RemoteNotReachable));
    Ok(())
}

#[test]
fn a_session_closed_before_its_answer_is_cancelled_at_the_remote() -> Result<()> {
    let patient = "timers = { answer = '30s', session-setup = '60s' }";
    let lab = Lab::with(&[])
        .gateway_config(patient)
        .trackside_config(patient)
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    lab.tell("rbc-a", "ignore-next")?;
    let session = etcs.request("rbc-a", Family::V6)?;
    let has_seen = |name: &'static str| {
        move |state: &serde_json::Value| state["events"].to_string().contains(name)
    };
    lab.await_state("rbc-a", "be called", has_seen("incomingSessionNotif"))?;
    etcs.close(session)?;
    lab.await_state("rbc-a", "see the call end", has_seen("sessionClosureNotif"))?;
    assert!(!has_seen("ANSWER_TIMEOUT")(&lab.tell("rbc-a", "state")?));
    lab.await_state("home", "have no call", |state| state["calls"] == json!([]))?;
    Ok(())
}

#[test]
fn tcp_crosses_a_radio_with_a_small_mtu() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = etcs_with_small_radios(&lab)?;
    for family in FAMILIES {
        let session = etcs.open("rbc-a", family)?;
        Connection::open(&etcs.host, session.destination)?.exchange(1_000_000)?;
        etcs.close(session.session_id)?;
    }
    Ok(())
}

#[test]
fn large_datagrams_cross_a_radio_with_a_small_mtu() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = etcs_with_small_radios(&lab)?;
    for family in FAMILIES {
        let session = etcs.open("rbc-a", family)?;
        // The first tries teach each end the path's MTU.
        let socket = etcs.host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        let rbc = SocketAddr::new(session.destination, plan::ECHO_PORTS[1]);
        wait::until_true("a fragmented datagram to come back", || {
            socket.send_to(&[7; 4000], rbc)?;
            Ok(socket
                .recv(&mut [0; 5000])
                .is_ok_and(|length| length == 4000))
        })?;
        etcs.close(session.session_id)?;
    }
    Ok(())
}

#[test]
fn a_shutdown_tells_the_applications_and_logs_off() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let is_known =
        |state: &serde_json::Value| state["registrations"].to_string().contains("etcs-1");
    assert!(is_known(&lab.tell("home", "state")?));
    lab.stop(GATEWAY)?;
    etcs.await_end()?;
    let events = etcs.events();
    let [
        ..,
        Event::SessionClosure(end),
        Event::ServiceAvailability(service),
        Event::UpcomingDeregistration(_),
    ] = &events[..]
    else {
        bail!("{events:?}");
    };
    assert_eq!(
        (end.session_id, &end.cause),
        (session.session_id, &SessionCause::GatewayShutdown)
    );
    assert!(!service.available);
    lab.await_sessions("rbc-a", 0)?;
    lab.await_state("home", "forget the train", |state| !is_known(state))?;
    Ok(())
}

/// The radios drop larger packets without a word, in both directions.
fn etcs_with_small_radios(lab: &Lab) -> Result<Player> {
    for radio in ["radio0", "radio1"] {
        lab.set(radio, "mtu", 1400)?;
        lab.tell(radio, "drop-bearer")?;
    }
    lab.await_status(GATEWAY, "take up the new MTU", |status| {
        let mut radios = status["radios"].as_array().into_iter().flatten();
        status["ready"] == true && radios.all(|radio| radio["mtu"] == 1400)
    })?;
    Player::ready(lab, "etcs")
}
