//! The life of a binding, and the end of the gateway.

use obapp_api::{ErrorCause, SessionCause};

use super::sim::*;
use crate::control::{
    Input,
    api::{Operation, StreamSerial},
};

#[test]
fn a_binding_outlasts_its_stream_by_the_grace_time() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.ask(TRAIN, "etcs", Operation::StreamClosed(StreamSerial(1)));
    sim.run(secs(9));
    sim.ask(TRAIN, "etcs", Operation::OpenStream(StreamSerial(2)));
    // The late close of a replaced stream.
    sim.ask(TRAIN, "etcs", Operation::StreamClosed(StreamSerial(1)));
    sim.run(secs(60));
    assert!(sim.flows(TRAIN, id));

    sim.ask(TRAIN, "etcs", Operation::StreamClosed(StreamSerial(2)));
    sim.run(secs(11));
    assert_eq!(sim.sessions(TRACK), []);
    let refusal = sim.answer_to(TRAIN, "etcs", Operation::Keepalive);
    assert_eq!(refusal.unwrap_err().cause, ErrorCause::Unregistered);
    sim.assert_nothing_leaks();
}

#[test]
fn a_new_registration_voids_the_old_one_and_its_sessions() {
    let mut sim = Sim::new(two_radios());
    let tcms = sim.open("tcms", "ground");
    sim.open("etcs", "rbc-a");
    sim.start_opening(TRAIN, "etcs", "rbc-b");
    let old = sim.train().apps.bindings["etcs"];
    sim.bind(TRAIN, "etcs");
    sim.run(secs(1));
    assert_eq!(sim.train().status().sessions.len(), 1);
    assert_eq!(sim.sessions(TRACK).len(), 1);
    assert!(sim.flows(TRAIN, tcms));
    sim.open("etcs", "rbc-a");
    sim.assert_nothing_leaks();

    sim.gateways[TRAIN].apps.bindings.insert("etcs".into(), old);
    let refusal = sim.answer_to(TRAIN, "etcs", Operation::Keepalive);
    assert_eq!(refusal.unwrap_err().cause, ErrorCause::Unregistered);
}

#[test]
fn a_shutdown_ends_sessions_then_bindings_then_clients() {
    let mut sim = Sim::new(two_radios());
    let open = sim.open("etcs", "rbc-a");
    let far = sim.sessions(TRACK)[0];
    sim.cross("abroad");
    let opening = sim.start_opening(TRAIN, "etcs", "rbc-b");
    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.feed(TRAIN, Input::Shutdown);

    let order = [
        "HangUp",
        "SessionClosure",
        "ServiceAvailability",
        "Upcoming",
        "CloseEvents",
        "Stop)",
    ];
    assert!(order.map(|text| sim.train().first(text)).is_sorted());
    for id in [open, opening] {
        assert_eq!(
            sim.train().apps.cause_of(id),
            Some(SessionCause::GatewayShutdown)
        );
    }
    let refusal = sim.answer_to(TRAIN, "etcs", Operation::Keepalive);
    assert_eq!(refusal.unwrap_err().cause, ErrorCause::Unavailable);
    assert!(!sim.train().control.is_finished());
    sim.run(secs(1));
    assert!(sim.train().control.is_finished());
    assert_eq!(
        sim.track().apps.cause_of(far),
        Some(SessionCause::RemoteReleased)
    );
    assert!(sim.aliases.keys().all(|alias| alias.user() != "engine"));
}
