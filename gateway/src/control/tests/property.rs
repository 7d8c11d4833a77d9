//! Generated histories. The simulator checks each answer, closure and reply as it comes; the rest
//! is checked once the faults have stopped.
//!
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` give a longer or another run.

use std::sync::Arc;

use obapp_api::{Alias, AliasRequest, LoginRequest, McId, SessionCause};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{select, subsequence},
    test_runner::{RngSeed, TestRunner},
};

use super::sim::*;
use crate::{config::Config, control::api::Operation};

const CALLS: [(End, &str, &str); 4] = [
    (TRAIN, "etcs", "rbc-a"),
    (TRAIN, "etcs", "rbc-b"),
    (TRAIN, "tcms", "ground"),
    (TRACK, "rbc-a", "engine"),
];

#[derive(Clone, Debug)]
enum Happening {
    Trigger(&'static str),
    Open((End, &'static str, &'static str)),
    Close(End, usize),
    AnswerAfter(u64),
    Latency(u64),
    Refuse(Option<&'static str>),
    Stall(Option<&'static str>),
    Break(usize),
    Silence(usize),
    Repair(usize),
    Coverage(Vec<&'static str>),
    Renumber(End),
    LoseDialogs,
    KillClients(End, &'static str),
    Rebind(End, &'static str),
    Ask(Operation),
}

/// Each with the milliseconds that pass after it.
type History = Vec<(Happening, u64)>;

#[test]
fn with_two_sound_radios_no_history_loses_a_packet_or_a_session() {
    check(two_radios(), everyday(), |sim, history| {
        play(sim, history);
        recover(sim, history);
        assert_eq!(sim.gaps, [""; 0]);
        for (_, event) in sim.gateways.iter().flat_map(|gateway| &gateway.apps.events) {
            if let obapp_api::Event::SessionClosure(end) = event {
                let was_only_offered = end.detail.contains("before the application answered");
                assert!(
                    end.cause != SessionCause::McxNotReachable || was_only_offered,
                    "{end:?}"
                );
            }
        }
        sim.assert_nothing_leaks();
    });
}

#[test]
fn with_two_radios_every_history_of_faults_ends_in_service_and_leaks_nothing() {
    survive(two_radios(), 2);
}

#[test]
fn with_one_radio_every_history_of_faults_ends_in_service_and_leaks_nothing() {
    survive(one_radio(), 1);
}

fn survive(train: Arc<Config>, radios: usize) {
    let happenings = prop_oneof![3 => everyday(), 2 => faults(radios)];
    check(train, happenings, |sim, history| {
        play(sim, history);
        recover(sim, history);
        sim.assert_nothing_leaks();
    });
}

fn everyday() -> impl Strategy<Value = Happening> {
    prop_oneof![
        4 => select(&DOMAINS[..]).prop_map(Happening::Trigger),
        4 => select(&CALLS[..]).prop_map(Happening::Open),
        2 => (TRAIN..=TRACK, 0..8usize).prop_map(|(end, index)| Happening::Close(end, index)),
        1 => select(&[0, 10, 500, 3950, 6000][..]).prop_map(Happening::AnswerAfter),
        1 => (1..200u64).prop_map(Happening::Latency),
    ]
}

fn faults(radios: usize) -> impl Strategy<Value = Happening> {
    let role = || Alias::lossy("role.1");
    let requests = vec![
        Operation::ActivateAlias(AliasRequest::new(role())),
        Operation::DeactivateAlias(role()),
        Operation::UsersOf(role()),
        Operation::LogIn(LoginRequest::new(
            McId::lossy("driver@home.example"),
            "right",
        )),
        Operation::LogOut,
    ];
    let application = || select(&[(TRAIN, "etcs"), (TRAIN, "tcms"), (TRACK, "rbc-a")][..]);
    prop_oneof![
        2 => (0..radios).prop_map(Happening::Break),
        2 => (0..radios).prop_map(Happening::Silence),
        4 => (0..radios).prop_map(Happening::Repair),
        2 => subsequence(&DOMAINS[..], 0..=3).prop_map(Happening::Coverage),
        2 => proptest::option::of(select(&DOMAINS[..])).prop_map(Happening::Refuse),
        2 => proptest::option::of(select(&DOMAINS[..])).prop_map(Happening::Stall),
        1 => Just(Happening::Renumber(TRACK)),
        1 => Just(Happening::LoseDialogs),
        1 => application().prop_map(|(end, app)| Happening::KillClients(end, app)),
        1 => application().prop_map(|(end, app)| Happening::Rebind(end, app)),
        3 => select(requests).prop_map(Happening::Ask),
    ]
}

fn check(
    train: Arc<Config>,
    happenings: impl Strategy<Value = Happening>,
    test: impl Fn(&mut Sim, &History),
) {
    let mut config = ProptestConfig {
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 64;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(7970);
    }
    let pause = prop_oneof![2 => Just(0), 4 => 0..400u64, 3 => 0..3000u64, 1 => 0..40_000u64];
    let track = trackside("");
    let outcome = TestRunner::new(config).run(&vec((happenings, pause), 0..40), |history| {
        test(
            &mut Sim::with(train.clone(), track.clone(), &DOMAINS),
            &history,
        );
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
}

fn play(sim: &mut Sim, history: &History) {
    for (happening, pause) in history.iter().cloned() {
        match happening {
            Happening::Trigger(domain) => sim.trigger(domain),
            Happening::Open((end, app, remote)) => _ = sim.try_opening(end, app, remote),
            Happening::Close(end, index) => {
                if let Some(id) = sim.sessions(end).iter().cycle().nth(index) {
                    sim.close(end, *id);
                }
            }
            Happening::AnswerAfter(delay) => sim.answer_after = Some(ms(delay)),
            Happening::Latency(latency) => sim.latency = ms(latency),
            Happening::Refuse(domain) => sim.refusing = domain.into_iter().collect(),
            Happening::Stall(domain) => sim.stalling = domain.into_iter().collect(),
            Happening::Break(radio) => sim.break_radio(radio),
            Happening::Silence(radio) => sim.silence_radio(radio),
            Happening::Repair(radio) => sim.repair_radio(radio),
            Happening::Coverage(domains) => sim.set_coverage(&domains),
            Happening::Renumber(end) => sim.renumber(end),
            Happening::LoseDialogs => sim.lose_dialogs(),
            Happening::KillClients(end, app) => sim.kill_clients(end, app),
            Happening::Rebind(end, app) => sim.bind(end, app),
            Happening::Ask(operation) => _ = sim.ask(TRAIN, "etcs", operation),
        }
        // With no pause, what follows overtakes the events that are already queued.
        if pause > 0 {
            sim.run(ms(pause));
        }
    }
}

/// Ends all faults, and sees that service returns where the train was last sent.
fn recover(sim: &mut Sim, history: &History) {
    (sim.refusing, sim.stalling) = Default::default();
    sim.answer_after = Some(ms(10));
    sim.set_coverage(&DOMAINS);
    for radio in 0..sim.networks().len() {
        sim.repair_radio(radio);
    }
    sim.run(secs(200));

    let mut triggered = Some("home");
    let mut radios_may_stray = false;
    for (happening, _) in history {
        match happening {
            Happening::Trigger(domain) => triggered = Some(domain),
            Happening::Coverage(_) => radios_may_stray = true,
            _ => {}
        }
    }
    // A radio that strays into another domain is a trigger too.
    let domain = (triggered.filter(|_| !radios_may_stray))
        .unwrap_or(sim.train().serving())
        .to_owned();
    let status = sim.train().status();
    assert!(
        status.ready && status.target_domain.is_none(),
        "{status:#?}"
    );
    assert_eq!(sim.train().serving(), domain);
    for end in [TRAIN, TRACK] {
        assert!(
            sim.sessions(end).into_iter().all(|id| sim.flows(end, id)),
            "{status:#?}"
        );
    }
    for (app, remote, domain) in [("etcs", "rbc-a", &*domain), ("tcms", "ground", "home")] {
        assert_ne!(sim.train().apps.availability(app).last(), Some(&"down"));
        let id = sim.open(app, remote);
        assert!(sim.train().way_of(id).starts_with(domain));
    }
}
