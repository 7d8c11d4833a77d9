//! Aliases and drivers' log-ins, and what races with them.

use obapp_api::{Alias, AliasRequest, AliasState, ErrorCause, LoginRequest, McId, SessionCause};

use super::sim::*;
use crate::control::{
    Input,
    api::{Answer, Operation, Reply},
};

fn activate(alias: &str) -> Operation {
    Operation::ActivateAlias(AliasRequest::new(Alias::lossy(alias)))
}

fn deactivate(alias: &str) -> Operation {
    Operation::DeactivateAlias(Alias::lossy(alias))
}

fn log_in(password: &str) -> Operation {
    Operation::LogIn(LoginRequest::new(
        McId::lossy("driver@home.example"),
        password,
    ))
}

#[track_caller]
fn state(answer: Answer) -> AliasState {
    match answer {
        Ok(Reply::AliasOutcome(outcome)) => outcome.state,
        other => panic!("no outcome: {other:?}"),
    }
}

/// The users who hold an alias, in any domain.
fn holders<'a>(sim: &'a Sim, user_part: &str) -> Vec<&'a str> {
    let held = sim
        .aliases
        .iter()
        .filter(|(alias, _)| alias.user() == user_part);
    held.map(|(_, user)| user.as_str()).collect()
}

#[test]
fn an_activated_alias_follows_a_crossing_and_a_restart() {
    let mut sim = Sim::new(two_radios());
    sim.trigger("abroad");
    assert_eq!(
        state(sim.answer_to(TRAIN, "etcs", activate("role.1"))),
        AliasState::Active
    );
    sim.cross("abroad");
    assert_eq!(holders(&sim, "role.1"), ["sip:etcs-2@abroad.example"]);

    sim.aliases.retain(|alias, _| alias.user() != "role.1");
    sim.restart(TRAIN);
    sim.run(secs(3));
    assert_eq!(holders(&sim, "role.1"), ["sip:etcs-2@abroad.example"]);
}

#[test]
fn an_alias_request_at_any_moment_of_a_crossing_gets_a_true_answer() {
    let (train, track) = (two_radios(), trackside(""));
    for moment in (1000..1300).step_by(20) {
        let mut sim = Sim::with(train.clone(), track.clone(), &DOMAINS);
        sim.trigger("abroad");
        sim.run(ms(moment));
        let answer = sim.answer_to(TRAIN, "etcs", activate("role.1"));
        sim.run(secs(20));
        assert_eq!(state(answer), AliasState::Active, "after {moment} ms");
        assert_eq!(holders(&sim, "role.1"), ["sip:etcs-2@abroad.example"]);
        sim.assert_nothing_leaks();
    }
}

#[test]
fn an_alias_that_was_taken_over_is_not_fought_for_in_any_domain() {
    let mut sim = Sim::new(two_radios());
    sim.answer_to(TRAIN, "etcs", activate("role.1")).unwrap();
    sim.take_alias("sip:role.1@home.example");
    sim.cross("abroad");
    sim.cross("home");
    assert_eq!(holders(&sim, "role.1"), ["sip:rival@home.example"]);
    assert_eq!(
        state(sim.answer_to(TRAIN, "etcs", activate("role.1"))),
        AliasState::InUse
    );
    let request = AliasRequest::new(Alias::lossy("role.1")).with_take_over();
    let answer = sim.answer_to(TRAIN, "etcs", Operation::ActivateAlias(request));
    assert_eq!(state(answer), AliasState::Active);
}

#[test]
fn one_alias_has_one_request_at_a_time() {
    let mut sim = Sim::new(two_radios());
    let first = sim.ask(TRAIN, "etcs", activate("role.1"));
    let second = sim.answer_to(TRAIN, "etcs", deactivate("role.1"));
    assert_eq!(second.unwrap_err().cause, ErrorCause::Conflict);
    sim.run(secs(1));
    assert_eq!(
        state(sim.train().replies[&first].clone()),
        AliasState::Active
    );
}

#[test]
fn an_activation_that_times_out_does_not_take_effect_later() {
    let mut sim = Sim::new(one_radio());
    sim.silence_radio(0);
    let answer = sim.answer_to(TRAIN, "etcs", activate("role.1"));
    assert_eq!(answer.unwrap_err().cause, ErrorCause::Unavailable);
    sim.repair_radio(0);
    sim.renumber(TRAIN);
    sim.run(secs(3));
    assert_eq!(holders(&sim, "role.1"), [""; 0]);
    sim.assert_nothing_leaks();
}

#[test]
fn a_driver_crosses_the_border_and_takes_sessions_and_aliases_along_at_log_out() {
    let mut sim = Sim::new(two_radios());
    let equipment = sim.open("etcs", "rbc-a");
    sim.answer_to(TRAIN, "etcs", log_in("right")).unwrap();
    sim.answer_to(TRAIN, "etcs", activate("role.driver"))
        .unwrap();
    let drivers = sim.open("etcs", "rbc-b");
    sim.cross("abroad");
    assert_eq!(holders(&sim, "role.driver"), ["sip:driver@abroad.example"]);
    assert!(sim.flows(TRAIN, drivers) && sim.gaps.is_empty());
    assert!(!format!("{:?}", sim.train().saved).contains("driver"));

    sim.answer_to(TRAIN, "etcs", Operation::LogOut).unwrap();
    assert_eq!(holders(&sim, "role.driver"), [""; 0]);
    assert_eq!(
        sim.train().apps.cause_of(drivers),
        Some(SessionCause::LocalReleased)
    );
    assert!(sim.flows(TRAIN, equipment));
    sim.assert_nothing_leaks();
}

#[test]
fn a_log_in_may_be_refused_withdrawn_and_repeated_at_once() {
    let mut sim = Sim::new(two_radios());
    let refusal = sim.answer_to(TRAIN, "etcs", log_in("wrong"));
    assert_eq!(refusal.unwrap_err().cause, ErrorCause::Unauthorized);

    let withdrawn = sim.ask(TRAIN, "etcs", log_in("right"));
    sim.ask(TRAIN, "etcs", Operation::LogOut);
    assert!(sim.train().replies[&withdrawn].is_err());
    sim.answer_to(TRAIN, "etcs", log_in("right")).unwrap();
    sim.ask(TRAIN, "etcs", Operation::LogOut);
    sim.answer_to(TRAIN, "etcs", log_in("right")).unwrap();
    assert_eq!(sim.train().domains_of("etcs"), ["home", "home"]);
    sim.assert_nothing_leaks();
}

#[test]
fn a_shutdown_answers_each_request_that_waits() {
    let mut sim = Sim::new(one_radio());
    sim.silence_radio(0);
    let requests = [activate("role.1"), log_in("right")];
    let tickets = requests.map(|request| sim.ask(TRAIN, "etcs", request));
    sim.feed(TRAIN, Input::Shutdown);
    sim.run_until(|sim| sim.train().control.is_finished());
    assert!(
        tickets
            .iter()
            .all(|ticket| sim.train().replies[ticket].is_err())
    );
}
