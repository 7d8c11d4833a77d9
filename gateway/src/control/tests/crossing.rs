//! Border crossings with two radios (FIS 3.4, 4.1.6.3).

use obapp_api::{ErrorCause, Event, SessionCause, SessionStatus};

use super::sim::*;
use crate::{
    control::{
        Input,
        api::{Operation, Reply},
    },
    radio::{Link, Obstacle, RadioStatus},
};

const CAB_RADIO: &str = r#"
[applications.cab]
static-id = "cab"
category = "voice"
coupling = "tight"
certificate-name = "cab"
addresses = ["fd00:1::40"]
"#;

const NATIONAL: &str = r#"
[applications.national]
static-id = "national"
category = "ato"
coupling = "loose"
type = "II"
domains = ["abroad"]
certificate-name = "national"
addresses = ["fd00:1::20"]
remotes = [{ id = "*", alias = "{id}" }]
users = [{ mc-id = "national@home.example", password = { file = "password" } }]
"#;

#[test]
fn a_new_session_takes_the_target_while_the_old_one_continues() {
    let mut sim = Sim::new(two_radios());
    let old = sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    let new = sim.open("etcs", "rbc-b");

    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "crossed"]
    );
    assert_eq!(sim.train().way_of(old), "home/radio0");
    assert_eq!(sim.train().way_of(new), "abroad/radio1");
    let clients = sim.train().status().clients;
    let etcs = clients
        .iter()
        .filter(|it| it.application.as_str() == "etcs");
    assert!(
        etcs.map(|it| &it.mc_id)
            .eq(["etcs-1@home.example", "etcs-2@home.example"])
    );

    sim.close(TRAIN, old);
    sim.run(secs(20));
    assert_eq!(sim.train().domains_of("etcs"), ["abroad"]);
    assert_eq!(sim.networks(), ["abroad", "abroad"]);
    assert!(sim.flows(TRAIN, new) && sim.gaps.is_empty());
    sim.assert_nothing_leaks();
}

#[test]
fn late_migration_moves_the_session() {
    let mut sim = Sim::new(two_radios());
    sim.stalling.insert("abroad");
    sim.trigger("abroad");
    let id = sim.open("etcs", "rbc-b");
    assert_eq!(sim.train().way_of(id), "home/radio0");
    let destination = sim.train().session(id).destination;

    sim.run(secs(3));
    sim.stalling.clear();
    sim.run(secs(20));
    assert!(sim.train().way_of(id).starts_with("abroad/"));
    assert_eq!(sim.train().session(id).destination, destination);
    assert_eq!(sim.track().apps.offered("rbc-b").len(), 1);
    assert_eq!(sim.train().domains_of("etcs"), ["abroad"]);
    assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());
    sim.assert_nothing_leaks();
}

#[test]
fn a_journey_through_three_domains_ends_at_home() {
    let mut sim = Sim::new(two_radios());
    let mut id = sim.open("etcs", "rbc-a");
    for (domain, rbc) in [("abroad", "rbc-b"), ("beyond", "rbc-a"), ("home", "rbc-b")] {
        sim.cross(domain);
        let next = sim.open("etcs", rbc);
        assert!(sim.train().way_of(next).starts_with(domain));
        sim.close(TRAIN, std::mem::replace(&mut id, next));
        sim.run(secs(20));
        assert_eq!(sim.train().domains_of("etcs"), [domain]);
    }
    let news = sim.train().apps.availability("etcs");
    assert_eq!(news, ["down", "up", "crossed", "crossed", "crossed"]);
    assert!(sim.gaps.is_empty());
    sim.assert_nothing_leaks();
}

#[test]
fn a_third_domain_takes_the_radio_of_the_oldest_and_not_that_of_the_serving_one() {
    let mut sim = Sim::new(two_radios());
    let first = sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    let second = sim.open("etcs", "rbc-b");
    sim.refusing.insert("beyond");
    sim.trigger("beyond");
    sim.run(secs(60));

    assert_eq!(sim.networks(), ["beyond", "abroad"]);
    assert_eq!(sim.train().way_of(first), "abroad/radio1");
    assert!(sim.flows(TRAIN, first) && sim.flows(TRAIN, second));
    assert_eq!(sim.gaps, [""; 0]);
}

#[test]
fn a_radio_waits_for_a_session_that_is_being_answered_and_takes_no_more() {
    let mut sim = Sim::new(two_radios());
    sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    (sim.latency, sim.answer_after) = (ms(200), Some(ms(3950)));
    let offered = sim.start_opening(TRACK, "rbc-a", "engine");
    sim.run(ms(210));
    sim.trigger("beyond");
    let late = sim.start_opening(TRACK, "rbc-b", "engine");
    sim.run(secs(20));
    assert!(sim.flows(TRACK, offered) && sim.gaps.is_empty());
    assert!(
        sim.track()
            .apps
            .end_of(late)
            .unwrap()
            .detail
            .contains("leaving")
    );
}

#[test]
fn a_train_that_starts_abroad_is_served_there() {
    let mut sim = Sim::with(two_radios(), trackside(""), &["abroad"]);
    assert_eq!(sim.train().serving(), "abroad");
    let (etcs, tcms) = (sim.open("etcs", "rbc-b"), sim.open("tcms", "ground"));
    assert_eq!(sim.train().way_of(etcs), "abroad/radio0");
    assert_eq!(sim.train().way_of(tcms), "home/radio0");
    sim.assert_nothing_leaks();
}

#[test]
fn the_serving_domain_and_a_crossing_under_way_survive_a_restart() {
    let mut sim = Sim::new(two_radios());
    sim.cross("abroad");
    sim.stalling.insert("beyond");
    sim.trigger("beyond");
    sim.restart(TRAIN);
    sim.run(secs(5));
    let id = sim.open("etcs", "rbc-a");
    assert!(sim.train().way_of(id).starts_with("abroad/"));

    sim.stalling.clear();
    sim.run_until(|sim| sim.train().way_of(id).starts_with("beyond/"));
}

#[test]
fn a_repeated_trigger_changes_nothing() {
    let mut sim = Sim::new(two_radios());
    sim.gateways[TRAIN].journal = Some(Vec::new());
    for _ in 0..20 {
        sim.trigger("abroad");
        sim.run(ms(150));
    }
    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "crossed"]
    );
    assert_eq!(sim.train().count("StartClient"), 1);
    assert_eq!(sim.train().count("SelectPlmn"), 2);
}

#[test]
fn a_trigger_may_be_reversed_at_any_moment() {
    let (train, track) = (two_radios(), trackside(""));
    for moment in (0..2500).step_by(100) {
        let mut sim = Sim::with(train.clone(), track.clone(), &DOMAINS);
        let (etcs, tcms) = (sim.open("etcs", "rbc-a"), sim.open("tcms", "ground"));
        sim.trigger("abroad");
        let late = sim.open("etcs", "rbc-b");
        sim.run(ms(moment));
        sim.cross("home");
        assert!([etcs, tcms, late].iter().all(|id| sim.flows(TRAIN, *id)));
        assert_eq!(sim.gaps, [""; 0], "reversed after {moment} ms");
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_trigger_right_after_its_reversal_spares_the_working_radio() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    for domain in ["abroad", "home", "abroad"] {
        sim.trigger(domain);
        sim.run(ms(500));
    }
    sim.run(secs(20));
    assert_eq!(sim.train().serving(), "abroad");
    assert_eq!(sim.train().way_of(id), "home/radio0");
    assert_eq!(sim.gaps, [""; 0]);
}

#[test]
fn a_refused_target_leaves_the_serving_domain_working_and_is_retried() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.refusing.insert("abroad");
    sim.trigger("abroad");
    sim.run(secs(100));
    assert_eq!(sim.train().apps.availability("etcs"), ["down", "up"]);

    sim.refusing.clear();
    sim.run(secs(41));
    assert_eq!(sim.train().serving(), "abroad");
    assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());
}

#[test]
fn a_radio_in_a_refusing_target_comes_back_when_the_other_fails() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.refusing.insert("abroad");
    sim.trigger("abroad");
    sim.run(secs(40));
    sim.break_radio(0);
    sim.run(secs(5));
    assert!(sim.flows(TRAIN, id));
    assert_eq!(sim.train().way_of(id), "home/radio1");
}

#[test]
fn the_other_radio_crosses_when_the_first_fails_on_its_way() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.trigger("abroad");
    sim.break_radio(1);
    sim.run(secs(40));
    assert_eq!(sim.train().way_of(id), "abroad/radio0");
}

#[test]
fn the_radio_left_behind_follows_when_the_one_in_the_serving_domain_fails() {
    let mut sim = Sim::new(two_radios());
    let old = sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    let new = sim.open("etcs", "rbc-b");
    sim.break_radio(1);
    sim.run(secs(40));
    assert!(sim.flows(TRAIN, old) && sim.flows(TRAIN, new));
    assert_eq!(sim.train().way_of(new), "abroad/radio0");
}

#[test]
fn a_short_loss_of_the_new_domain_is_bridged_by_the_old_and_reverses_nothing() {
    let mut sim = Sim::new(two_radios());
    sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    let id = sim.open("etcs", "rbc-b");
    sim.break_radio(1);
    sim.run(secs(1));
    assert_eq!(sim.train().way_of(id), "home/radio0");
    assert!(sim.flows(TRAIN, id));

    sim.repair_radio(1);
    sim.run(secs(20));
    assert_eq!(sim.train().serving(), "abroad");
    assert_eq!(sim.train().way_of(id), "abroad/radio1");
}

#[test]
fn a_client_on_a_silent_radio_completes_no_transition() {
    let mut sim = Sim::new(two_radios());
    sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    // With no alias shown the session cannot move, and keeps its client at home.
    sim.rewrite = |invite| invite.caller.alias = None;
    sim.silence_radio(0);
    sim.run(secs(2));
    sim.trigger("home");
    sim.run(ms(100));
    assert_eq!(sim.train().serving(), "abroad");
    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "crossed"]
    );
}

#[test]
fn a_radio_that_finds_itself_in_another_domain_is_a_trigger() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("etcs", "rbc-a");
    sim.set_coverage(&["abroad"]);
    sim.run(secs(5));
    assert_eq!(
        sim.train().apps.availability("etcs"),
        ["down", "up", "down", "crossed"]
    );
    assert!(sim.flows(TRAIN, id));
    sim.assert_nothing_leaks();
}

#[test]
fn an_application_needs_permission_to_trigger() {
    let mut sim = Sim::new(two_radios());
    let domain = obapp_api::DomainName::lossy("abroad");
    let refusal = sim.answer_to(TRAIN, "tcms", Operation::Transition(domain));
    assert_eq!(refusal.unwrap_err().cause, ErrorCause::Unauthorized);
    assert_eq!(sim.train().status().target_domain, None);
}

#[test]
fn type_two_is_served_only_inside_its_domains() {
    let mut sim = Sim::new(train(TWO_RADIOS, NATIONAL));
    assert_eq!(sim.train().domains_of("national"), [""; 0]);
    let Ok(Reply::SessionReceipt(receipt)) = sim.try_opening(TRAIN, "national", "rbc-b") else {
        panic!("no receipt");
    };
    assert_ne!(receipt.session_status, SessionStatus::InProgress);
    assert!(
        receipt
            .detail
            .unwrap()
            .contains("not registered in domain home")
    );

    sim.cross("abroad");
    let id = sim.open("national", "rbc-b");
    sim.cross("beyond");
    assert_eq!(
        sim.train().apps.cause_of(id),
        Some(SessionCause::McxNotReachable)
    );
    assert_eq!(
        sim.train().apps.availability("national"),
        ["down", "crossed", "down"]
    );
    assert_eq!(sim.train().domains_of("national"), [""; 0]);
    sim.assert_nothing_leaks();
}

#[test]
fn type_four_stays_with_its_home_domain() {
    let mut sim = Sim::new(two_radios());
    let id = sim.open("tcms", "ground");
    sim.cross("abroad");
    assert_eq!(sim.networks(), ["abroad", "abroad"]);
    assert_eq!(sim.train().domains_of("tcms"), ["home"]);
    assert_eq!(sim.train().apps.availability("tcms"), ["down", "up"]);
    assert!(sim.flows(TRAIN, id) && sim.gaps.is_empty());
}

#[test]
fn a_cab_radio_hears_of_the_target_once_it_can_reach_both_domains() {
    let mut sim = Sim::new(train(TWO_RADIOS, CAB_RADIO));
    let ways = |sim: &Sim| {
        let open = sim.train().forwarding.iter();
        open.map(|way| format!("{} by {}", way.networks[0], way.radio))
            .collect::<Vec<_>>()
    };
    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.cross("abroad");
    assert!(sim.train().first("Forward") < sim.train().first("TransportAvailability"));
    let Some(Event::TransportAvailability(news)) = sim.train().apps.of("cab").last() else {
        panic!("the cab radio has heard nothing");
    };
    assert!(news.available && news.transition);
    assert_eq!(news.plmn.as_deref(), Some("001-02"));
    assert_eq!(ways(&sim), ["fd00:d1::/48 by 1", "fd00:d0::/48 by 0"]);
    assert_eq!(sim.networks(), ["home", "abroad"]);

    sim.cross("beyond");
    sim.run(secs(30));
    assert!(ways(&sim).iter().all(|way| !way.starts_with("fd00:d1:")));
    sim.feed(TRAIN, Input::Shutdown);
    assert_eq!(ways(&sim), [""; 0]);
}

#[test]
fn a_module_that_restarts_on_another_network_is_no_trigger_until_it_has_a_link_there() {
    for config in [one_radio(), two_radios()] {
        let mut sim = Sim::new(config);
        let mut status = RadioStatus {
            plmn: Some(plmn_of("abroad")),
            asked: Some(plmn_of("home")),
            obstacle: Some(Obstacle::OtherNetwork),
            ..RadioStatus::default()
        };
        sim.feed(TRAIN, Input::Radio("radio0".into(), status.clone()));
        assert_eq!(sim.train().status().target_domain, None);

        status.obstacle = None;
        status.link = Some(Link {
            addresses: vec!["fd99::99".parse().unwrap()],
            epoch: u64::MAX,
            ..Link::default()
        });
        sim.feed(TRAIN, Input::Radio("radio0".into(), status));
        assert_eq!(sim.train().status().target_domain, Some("abroad".into()));
    }
}
