//! How the far gateway recognises a session that moves, and what races with a move.

use obapp_api::{SessionCause, SessionId};

use super::sim::*;

/// Opens a session during a transition. It moves once the simulation runs on.
fn about_to_move() -> (Sim, SessionId) {
    let mut sim = Sim::new(two_radios());
    sim.trigger("abroad");
    let id = sim.open("etcs", "rbc-b");
    (sim, id)
}

#[test]
fn a_move_is_refused_from_another_alias_or_an_unconfigured_domain() {
    let disguises: [fn(&mut Invite); 3] = [
        |invite| invite.caller.alias = "sip:other@abroad.example".parse().ok(),
        |invite| invite.caller.alias = "sip:engine@elsewhere.example".parse().ok(),
        |invite| invite.caller.alias = None,
    ];
    for disguise in disguises {
        let (mut sim, id) = about_to_move();
        sim.rewrite = disguise;
        sim.run(secs(60));
        assert_eq!(sim.train().way_of(id), "home/radio0");
        assert!(
            sim.train()
                .session(id)
                .problem
                .unwrap()
                .contains("may move a session")
        );
        assert_eq!(sim.track().apps.offered("rbc-b").len(), 1);
        assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_move_that_keeps_failing_is_repeated_at_uneven_pauses() {
    let long_hold = |config: &mut crate::config::Config| config.timers.session_hold = secs(600);
    let mut sim = Sim::with(
        edit(two_radios(), long_hold),
        edit(trackside(""), long_hold),
        &DOMAINS,
    );
    sim.open("etcs", "rbc-a");
    sim.rewrite = |invite| invite.caller = mcx_client::Party::default();
    sim.lose_dialogs();
    sim.run(secs(20));
    sim.gateways[TRAIN].journal = Some(Vec::new());
    let mut tenths_to_next_call = || {
        let (calls, mut tenths) = (sim.train().count(", Call("), 0);
        while sim.train().count(", Call(") == calls && tenths < 100 {
            sim.run(ms(100));
            tenths += 1;
        }
        tenths
    };
    tenths_to_next_call();
    let pauses: std::collections::BTreeSet<_> = (0..12).map(|_| tenths_to_next_call()).collect();
    let are_bounded = pauses.iter().all(|tenths| (32..=42).contains(tenths));
    assert!(are_bounded && pauses.len() > 3, "{pauses:?}");
}

#[test]
fn a_caller_that_sends_no_mark_is_known_by_its_alias() {
    let mut sim = Sim::new(two_radios());
    sim.rewrite = |invite| invite.offer.mark = None;
    sim.trigger("abroad");
    let id = sim.open("etcs", "rbc-b");
    sim.run_until(|sim| sim.train().way_of(id) == "abroad/radio1");
    sim.run(secs(1));
    assert_eq!(sim.track().apps.offered("rbc-b").len(), 1);
    assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());

    // From the same domain it is one more session.
    sim.open("etcs", "rbc-b");
    assert_eq!(sim.sessions(TRACK).len(), 2);
}

#[test]
fn two_sessions_with_one_peer_move_each_to_itself() {
    let (mut sim, first) = about_to_move();
    let second = sim.open("etcs", "rbc-b");
    sim.run(secs(20));
    for id in [first, second] {
        assert!(sim.train().way_of(id).starts_with("abroad/") && sim.flows(TRAIN, id));
    }
    assert_eq!(sim.gaps, [""; 0]);
}

#[test]
fn the_train_moves_a_session_that_the_trackside_opened() {
    let mut sim = Sim::new(one_radio());
    let id = sim.start_opening(TRACK, "rbc-a", "engine");
    sim.run_until(|sim| sim.flows(TRACK, id));
    sim.cross("abroad");
    assert!(sim.flows(TRACK, id));
    assert_eq!(sim.track().apps.offered("rbc-a"), []);
    sim.assert_nothing_leaks();
}

#[test]
fn both_ends_may_move_at_once() {
    let (train, track) = (two_radios(), trackside(""));
    for (opener, app, remote) in [(TRAIN, "etcs", "rbc-a"), (TRACK, "rbc-a", "engine")] {
        for (first, second) in [(TRAIN, TRACK), (TRACK, TRAIN)] {
            for lead in (0..300).step_by(50) {
                let mut sim = Sim::with(train.clone(), track.clone(), &DOMAINS);
                let id = sim.start_opening(opener, app, remote);
                sim.run(secs(1));
                sim.renumber(first);
                sim.run(ms(lead));
                sim.renumber(second);
                sim.run(secs(10));
                assert!(sim.flows(opener, id), "{opener}, {first}, {lead} ms");
                assert_eq!(sim.gateways[opener].session(id).legs, 1);
                sim.assert_nothing_leaks();
            }
        }
    }
}

#[test]
fn failed_calls_of_one_end_do_not_make_the_next_of_the_other_look_old() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    sim.set_coverage(&[]);
    sim.renumber(TRACK);
    sim.run(secs(20));
    sim.gateways[TRACK].journal = Some(Vec::new());
    sim.set_coverage(&["abroad"]);
    sim.run(secs(2));
    assert_eq!(sim.track().count("Busy"), 0);
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_release_at_any_moment_of_a_move_reaches_the_far_end_at_once() {
    let (train, track) = (two_radios(), trackside(""));
    for (near, far) in [(TRAIN, TRACK), (TRACK, TRAIN)] {
        for moment in (0..400).step_by(25) {
            let mut sim = Sim::with(train.clone(), track.clone(), &DOMAINS);
            sim.open("etcs", "rbc-a");
            let (own, other) = (sim.sessions(near)[0], sim.sessions(far)[0]);
            sim.break_radio(0);
            sim.run(ms(moment));
            sim.close(near, own);
            sim.run(secs(2));
            let cause = sim.gateways[far].apps.cause_of(other);
            assert_eq!(
                cause,
                Some(SessionCause::RemoteReleased),
                "{near} at {moment} ms"
            );
            sim.assert_nothing_leaks();
        }
    }
}

#[test]
fn a_restarted_trackside_ends_the_session_that_it_no_longer_has() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.restart(TRACK);
    sim.run(secs(100));
    assert_eq!(
        sim.train().apps.cause_of(id),
        Some(SessionCause::RemoteReleased)
    );
    assert_eq!(sim.track().apps.offered("rbc-a"), []);
}

#[test]
fn a_restarted_train_displaces_its_earlier_sessions() {
    let mut sim = Sim::new(two_radios());
    sim.open("etcs", "rbc-a");
    let stale = sim.sessions(TRACK)[0];
    sim.restart(TRAIN);
    sim.run(secs(2));
    sim.open("etcs", "rbc-a");
    assert_eq!(
        sim.track().apps.cause_of(stale),
        Some(SessionCause::RemoteReleased)
    );
    sim.assert_nothing_leaks();
}
