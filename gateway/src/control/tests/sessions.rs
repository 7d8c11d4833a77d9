//! Opening sessions: causes of failure, addresses, limits and super-loose links.

use std::net::IpAddr;

use obapp_api::{ErrorCause, SessionAnswer, SessionCause, SessionId};

use super::sim::*;
use crate::{
    control::{Input, api::Operation},
    user_plane::Flow,
};

fn destination(sim: &Sim, id: SessionId) -> String {
    sim.train().session(id).destination.unwrap().to_string()
}

fn with_link(open: &str) -> Sim {
    Sim::new(train(TWO_RADIOS, &legacy(open)))
}

fn legacy(open: &str) -> String {
    format!(
        r#"
        [applications.legacy]
        category = "tcms"
        coupling = "super-loose"
        addresses = ["fd00:1::50"]
        users = [{{ mc-id = "legacy@home.example", password = {{ file = "password" }} }}]
        remotes = [{{ id = "*", alias = "{{id}}" }}]
        links = [{{ remote = "ground", address = "fd00:200::1", {open} }}]
        "#
    )
}

fn hold_a_packet(sim: &mut Sim) {
    let link = *sim.train().control.links.keys().next().unwrap();
    sim.feed(TRAIN, Input::PacketHeld(link));
    sim.run(secs(1));
}

#[test]
fn each_failure_to_open_has_its_own_cause() {
    use SessionCause::{McxNotReachable, RemoteDeclined, RemoteNotReachable};
    let mut sim = Sim::new(two_radios());
    assert_eq!(sim.fail_to_open("etcs", "nobody").cause, RemoteNotReachable);

    sim.answer_after = None;
    assert_eq!(sim.fail_to_open("etcs", "rbc-a").cause, RemoteNotReachable);
    let unanswered = sim.track().apps.offered("rbc-a")[0];
    assert_eq!(
        sim.track().apps.cause_of(unanswered),
        Some(SessionCause::AnswerTimeout)
    );
    let too_late = sim.accept(TRACK, "rbc-a", unanswered);
    assert_eq!(too_late.unwrap_err().cause, ErrorCause::NotFound);

    sim.gateways[TRAIN].plane.exhausted = true;
    let end = sim.fail_to_open("etcs", "rbc-a");
    assert_eq!(
        (end.cause, &*end.detail),
        (McxNotReachable, "too many open files")
    );
    sim.gateways[TRAIN].plane.exhausted = false;
    sim.assert_nothing_leaks();

    let id = sim.start_opening(TRAIN, "etcs", "rbc-b");
    sim.run(secs(1));
    let rejection = Operation::AnswerSession(sim.sessions(TRACK)[0], SessionAnswer::reject());
    sim.ask(TRACK, "rbc-b", rejection);
    sim.run(secs(1));
    assert_eq!(sim.train().apps.cause_of(id), Some(RemoteDeclined));
}

#[test]
fn an_answer_after_the_request_was_withdrawn_leaves_no_session() {
    let mut sim = Sim::new(two_radios());
    let id = sim.start_opening(TRAIN, "etcs", "rbc-a");
    sim.run(ms(45));
    sim.close(TRAIN, id);
    assert_eq!(
        sim.train().apps.cause_of(id),
        Some(SessionCause::LocalReleased)
    );
    sim.run(secs(1));
    let far = sim.track().apps.offered("rbc-a")[0];
    assert_eq!(
        sim.track().apps.cause_of(far),
        Some(SessionCause::RemoteReleased)
    );
    sim.assert_nothing_leaks();
}

#[test]
fn an_address_that_collides_is_replaced_from_the_pool() {
    let track = edit(trackside(""), |config| {
        config.lan.addresses.push("fd00:1::1/64".parse().unwrap());
        let ground = config.applications.get_mut("ground").unwrap();
        ground.addresses = vec!["fd00:1::30".parse().unwrap()];
    });
    let mut sim = Sim::with(two_radios(), track, &DOMAINS);
    let [first, second, on_the_lan] = ["rbc-a", "rbc-a", "ground"].map(|to| sim.open("etcs", to));
    assert_eq!(destination(&sim, first), "fd00:2::a");
    assert_eq!(destination(&sim, second), "fd46:524d:4353::1");
    assert_eq!(destination(&sim, on_the_lan), "fd46:524d:4353::2");

    let address = |text: &str| text.parse::<IpAddr>().unwrap();
    let translated = Flow::Host {
        local: address("fd00:1::10"),
        remote: address("fd46:524d:4353::1"),
        far: Some(address("fd00:2::a")),
    };
    let key = sim.train().key_of(second).unwrap();
    assert_eq!(sim.train().plane.sessions[&key].flows, [translated]);
    sim.assert_nothing_leaks();
}

#[test]
fn an_address_that_the_configuration_uses_behind_a_router_is_replaced_too() {
    let train = edit(
        train(TWO_RADIOS, &legacy(r#"open = "on-demand""#)),
        |config| {
            let apps = &mut config.applications;
            apps.get_mut("etcs").unwrap().addresses = vec!["fd00:2::a".parse().unwrap()];
            apps.get_mut("legacy").unwrap().links[0].address = "fd00:2::b".parse().unwrap();
        },
    );
    let mut sim = Sim::new(train);
    let [own, of_a_link] = ["rbc-a", "rbc-b"].map(|to| sim.open("etcs", to));
    assert_eq!(destination(&sim, own), "fd46:524d:4353::1");
    assert_eq!(destination(&sim, of_a_link), "fd46:524d:4353::2");
}

#[test]
fn an_exhausted_pool_refuses_only_the_new_session() {
    for end in [TRAIN, TRACK] {
        let mut configs = [two_radios(), trackside("")];
        configs[end] = edit(configs[end].clone(), |config| {
            config.lan.pools = vec!["fd00:46::/126".parse().unwrap()];
        });
        let [train, track] = configs;
        let mut sim = Sim::with(train, track, &DOMAINS);
        // The train's first session needs no pool address.
        let room = if end == TRAIN { 3 } else { 2 };
        let open: Vec<_> = (0..room).map(|_| sim.open("etcs", "rbc-a")).collect();
        let refusal = sim.fail_to_open("etcs", "rbc-a");
        assert!(end == TRACK || refusal.detail.contains("lan.pools"));
        assert!(open.iter().all(|id| sim.flows(TRAIN, *id)));

        sim.close(TRAIN, open[1]);
        sim.open("etcs", "rbc-a");
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_full_gateway_pre_empts_the_lowest_priority_and_no_equal() {
    let mut sim = Sim::new(edit(two_radios(), |config| {
        (config.limits.sessions, config.limits.total_sessions) = (2, 3);
    }));
    let (old, new) = (sim.open("tcms", "ground"), sim.open("tcms", "ground"));
    let refusal = sim.try_opening(TRAIN, "tcms", "ground").unwrap_err();
    assert_eq!(refusal.cause, ErrorCause::TooManyRequests);
    assert!(refusal.detail.contains("limits.sessions"));

    let etcs = [sim.open("etcs", "rbc-a"), sim.open("etcs", "rbc-b")];
    assert!(
        sim.train()
            .apps
            .end_of(new)
            .unwrap()
            .detail
            .contains("pre-empted")
    );
    let refusal = sim.try_opening(TRAIN, "tcms", "ground").unwrap_err();
    assert!(refusal.detail.contains("limits.total-sessions"));
    assert_eq!(sim.sessions(TRAIN), [old, etcs[0], etcs[1]]);
    sim.assert_nothing_leaks();
}

#[test]
fn a_link_opens_on_its_first_packet_and_closes_when_idle() {
    let mut sim = with_link(r#"open = "on-demand", idle = "20s""#);
    assert_eq!(sim.sessions(TRACK), []);
    hold_a_packet(&mut sim);
    let far = sim.sessions(TRACK)[0];
    for _ in 0..10 {
        sim.gateways[TRAIN].plane.packets += 1;
        sim.run(secs(15));
    }
    assert!(sim.flows(TRACK, far));
    sim.run(secs(15));
    assert_eq!(
        sim.track().apps.cause_of(far),
        Some(SessionCause::RemoteReleased)
    );

    hold_a_packet(&mut sim);
    assert!(sim.flows(TRACK, sim.sessions(TRACK)[0]));
    sim.assert_nothing_leaks();
}

#[test]
fn a_link_that_is_always_open_crosses_borders_and_comes_back_with_pauses() {
    let mut sim = with_link(r#"open = "always""#);
    let far = sim.sessions(TRACK)[0];
    sim.cross("abroad");
    assert!(sim.flows(TRACK, far) && sim.gaps.is_empty());

    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.answer_to(TRACK, "ground", Operation::Deregister)
        .unwrap();
    sim.run(secs(60));
    assert_eq!(sim.train().count("Call("), 5);
    sim.bind(TRACK, "ground");
    sim.run(secs(33));
    assert!(sim.flows(TRACK, sim.sessions(TRACK)[0]));
}

#[test]
fn a_link_waits_for_as_long_as_the_server_asks() {
    let mut sim = with_link(r#"open = "on-demand", idle = "1h""#);
    sim.retry_after = Some(secs(600));
    hold_a_packet(&mut sim);
    sim.retry_after = None;
    hold_a_packet(&mut sim);
    sim.run(secs(590));
    assert_eq!(sim.sessions(TRACK), []);
    sim.run(secs(200));
    assert!(sim.flows(TRACK, sim.sessions(TRACK)[0]));
}

#[test]
fn an_open_session_does_not_wait_for_a_server_until_it_is_lost() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.retry_after = Some(secs(600));
    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.lose_dialogs();
    sim.run(secs(14));
    assert_eq!(sim.train().count("Call("), 1);
    sim.retry_after = None;
    sim.run(secs(26));
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_session_with_little_of_its_hold_left_waits_less_for_a_server() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.retry_after = Some(secs(600));
    sim.lose_dialogs();
    // Refused a second time, with at most half of the hold left.
    sim.run(secs(20));
    sim.retry_after = None;
    sim.run(secs(20));
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_session_does_not_wait_for_the_server_of_a_domain_that_it_has_left() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    sim.retry_after = Some(secs(600));
    sim.lose_dialogs();
    sim.run(secs(1));
    sim.retry_after = None;
    sim.trigger("abroad");
    sim.run(secs(10));
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_link_does_not_wait_for_the_server_of_a_domain_that_it_has_left() {
    let second = "users = [{ mc-id = 'second@home.example', password.file = 'password' },";
    let staying = legacy(r#"open = "on-demand", idle = "1h""#);
    let travelling = staying.replace("users = [", second) + "type = 'I'";
    let mut sim = Sim::new(train(TWO_RADIOS, &travelling));
    sim.retry_after = Some(secs(600));
    hold_a_packet(&mut sim);
    sim.retry_after = None;
    sim.cross("abroad");
    sim.gateways[TRAIN].journal = Some(Vec::new());
    hold_a_packet(&mut sim);
    assert_eq!(sim.train().count("Call("), 1);
}
