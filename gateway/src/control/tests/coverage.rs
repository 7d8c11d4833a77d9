//! Radios that fail, tunnels, and which radio each category may use.

use mcx_client::{Event, Status, Step};
use obapp_api::{SessionCause, SessionStatus};

use super::sim::*;
use crate::control::{ClientKey, Input, SessionState, api::Reply};

const WITH_A_PUBLIC_NETWORK: &str = r#"
[radios]
radio0 = { kind = "at", interface = "wwan0", port = "/dev/a", dnn = "frmcs" }
public = { kind = "at", interface = "wwan1", port = "/dev/b", dnn = "internet", plmn = "001-99" }

[categories]
etcs = { radios = ["radio0"] }
tcms = { radios = ["public", "radio0"] }
"#;

#[test]
fn sessions_leave_a_failed_radio_and_return_after_its_probation() {
    for fail in [Sim::break_radio, Sim::silence_radio] {
        let mut sim = Sim::new(two_radios());
        let id = sim.open("etcs", "rbc-a");
        fail(&mut sim, 0);
        sim.run(secs(2));
        assert!(sim.flows(TRAIN, id));
        assert_eq!(sim.train().way_of(id), "home/radio1");

        sim.gaps.clear();
        sim.repair_radio(0);
        sim.run(secs(9));
        assert_eq!(sim.train().way_of(id), "home/radio1");
        sim.run(secs(3));
        assert_eq!(sim.train().way_of(id), "home/radio0");
        assert_eq!(sim.gaps, [""; 0]);
        assert_eq!(sim.train().apps.availability("etcs"), ["down", "up"]);
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_radio_that_keeps_failing_is_used_only_for_lack_of_another() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    for _ in 0..5 {
        sim.break_radio(0);
        sim.repair_radio(0);
        sim.run(secs(8));
        assert_eq!(sim.train().way_of(id), "home/radio1");
    }
    sim.break_radio(1);
    sim.run(secs(1));
    assert_eq!(sim.train().way_of(id), "home/radio0");
}

#[test]
fn a_session_is_held_through_a_tunnel() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.set_coverage(&[]);
    sim.run(secs(10));
    assert_eq!(sim.train().session(id).state, SessionState::Suspended);
    let Ok(Reply::SessionReceipt(receipt)) = sim.try_opening(TRAIN, "etcs", "rbc-b") else {
        panic!("no receipt");
    };
    assert_eq!(receipt.session_status, SessionStatus::NetworkNotReady);

    sim.set_coverage(&DOMAINS);
    sim.run(secs(60));
    assert!(sim.flows(TRAIN, id));
    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "down", "up"]
    );
    sim.assert_nothing_leaks();
}

#[test]
fn a_silence_that_ends_needs_no_new_call() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.silence_radio(0);
    sim.run(secs(10));
    sim.repair_radio(0);
    sim.run(secs(60));
    assert!(sim.flows(TRAIN, id));
    assert_eq!(sim.train().count("Call("), 0);
}

#[test]
fn after_a_long_loss_the_session_closes_at_both_ends_and_service_returns() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.set_coverage(&[]);
    sim.run(secs(29));
    assert_eq!(sim.train().apps.end_of(id), None);
    sim.run(secs(2));
    let end = sim.train().apps.end_of(id).unwrap();
    assert_eq!(end.cause, SessionCause::McxNotReachable);
    assert!(end.detail.contains("no radio"), "{}", end.detail);

    sim.set_coverage(&DOMAINS);
    sim.run(secs(3));
    assert_eq!(sim.sessions(TRACK), []);
    sim.open("etcs", "rbc-a");
    sim.assert_nothing_leaks();
}

#[test]
fn tcms_uses_a_public_network_that_atp_may_not() {
    let mut sim = Sim::new(train(WITH_A_PUBLIC_NETWORK, ""));
    let (etcs, tcms) = (sim.open("etcs", "rbc-a"), sim.open("tcms", "ground"));
    assert_eq!(sim.train().way_of(etcs), "home/radio0");
    assert_eq!(sim.train().way_of(tcms), "home/public");

    sim.break_radio(0);
    sim.run(secs(31));
    assert_eq!(
        sim.train().apps.cause_of(etcs),
        Some(SessionCause::McxNotReachable)
    );
    assert!(sim.flows(TRAIN, tcms));
    assert_eq!(sim.train().apps.availability("tcms"), ["down", "up"]);
}

#[test]
fn a_session_that_is_being_opened_follows_a_failover() {
    let (train, track) = (two_radios(), trackside(""));
    for moment in (0..200).step_by(10) {
        let mut sim = Sim::with(train.clone(), track.clone(), &DOMAINS);
        let id = sim.start_opening(TRAIN, "etcs", "rbc-a");
        sim.run(ms(moment));
        sim.break_radio(0);
        sim.run(secs(3));
        assert!(sim.flows(TRAIN, id), "failure after {moment} ms");
        assert_eq!(sim.sessions(TRACK).len(), 1);
        sim.assert_nothing_leaks();
    }
}

#[test]
fn an_accepted_session_outlives_a_failover_before_its_ack() {
    let mut sim = Sim::new(two_radios());
    sim.answer_after = None;
    let called = sim.start_opening(TRACK, "rbc-a", "engine");
    sim.run(ms(100));
    let id = sim.train().apps.offered("etcs")[0];
    sim.accept(TRAIN, "etcs", id).unwrap();
    sim.break_radio(0);
    sim.run(secs(3));
    assert!(sim.flows(TRAIN, id) && sim.flows(TRACK, called));
    sim.assert_nothing_leaks();
}

#[test]
fn an_offer_that_the_network_loses_is_not_blamed_on_the_caller() {
    let mut sim = Sim::new(two_radios());
    sim.answer_after = None;
    sim.start_opening(TRACK, "rbc-a", "engine");
    sim.run(ms(100));
    sim.lose_dialogs();
    sim.run(ms(10));
    let id = sim.train().apps.offered("etcs")[0];
    assert_eq!(
        sim.train().apps.cause_of(id),
        Some(SessionCause::McxNotReachable)
    );
}

#[test]
fn sessions_outlive_their_dialogs_and_their_clients() {
    let faults: [fn(&mut Sim); 2] = [Sim::lose_dialogs, |sim| sim.kill_clients(TRAIN, "etcs")];
    for fault in faults {
        let mut sim = Sim::new(two_radios());
        let id = sim.open("etcs", "rbc-a");
        fault(&mut sim);
        sim.run(secs(60));
        assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_client_that_dies_again_and_again_is_not_restarted_in_a_loop() {
    let mut sim = Sim::new(two_radios());
    sim.gateways[TRAIN].journal = Some(Vec::new());
    for _ in 0..100 {
        sim.kill_clients(TRAIN, "etcs");
        sim.run(ms(10));
    }
    assert!(sim.train().count("StartClient") <= 3);
    sim.run(secs(2));
    sim.open("etcs", "rbc-a");
}

#[test]
fn a_request_waits_for_a_short_new_authorisation_and_a_long_one_is_announced() {
    let mut sim = Sim::new(two_radios());
    let (key, ready) = client_of(&sim, "etcs");
    let forgotten = Status::Starting(Step::Authorisation);
    let report = |status: &Status| Input::Client(key, Event::Status(status.clone()));

    sim.feed(TRAIN, report(&forgotten));
    let id = sim.start_opening(TRAIN, "etcs", "rbc-a");
    sim.run(secs(2));
    sim.feed(TRAIN, report(&ready));
    sim.run(secs(2));
    assert!(sim.flows(TRAIN, id));
    assert_eq!(sim.train().apps.availability("etcs"), ["down", "up"]);

    sim.feed(TRAIN, report(&forgotten));
    sim.run(secs(4));
    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "down"]
    );
}

fn client_of(sim: &Sim, app: &str) -> (ClientKey, Status) {
    let mut clients = sim.train().control.clients.iter();
    let found = clients.find(|(_, it)| it.profile.app.name.as_str() == app);
    found.map(|(key, it)| (*key, it.status.clone())).unwrap()
}
