//! Border crossings with one radio, which must break before it makes.

use super::sim::*;

#[test]
fn tokens_are_fetched_before_the_only_radio_switches() {
    let mut sim = Sim::new(one_radio());
    let (etcs, tcms) = (sim.open("etcs", "rbc-a"), sim.open("tcms", "ground"));
    sim.gateways[TRAIN].journal = Some(Vec::new());
    sim.trigger("abroad");
    assert_eq!(sim.train().count("Prepare"), 1);
    assert_eq!(sim.train().count("SelectPlmn"), 0);

    sim.cross("abroad");
    assert_eq!(sim.train().way_of(etcs), "abroad/radio0");
    assert_eq!(sim.train().way_of(tcms), "home/radio0");
    assert!(sim.flows(TRAIN, etcs) && sim.flows(TRAIN, tcms));
    assert_eq!(sim.track().apps.offered("rbc-a").len(), 1);
    sim.assert_nothing_leaks();
}

#[test]
fn the_only_radio_returns_from_a_target_that_does_not_serve_and_tries_again() {
    let faults: [fn(&mut Sim); 3] = [
        |sim| _ = sim.refusing.insert("abroad"),
        |sim| _ = sim.stalling.insert("abroad"),
        |sim| sim.set_coverage(&["home"]),
    ];
    for fault in faults {
        let mut sim = Sim::new(one_radio());
        let id = sim.open("etcs", "rbc-a");
        fault(&mut sim);
        sim.trigger("abroad");
        for _attempt in 0..4 {
            sim.run_until(|sim| !sim.flows(TRAIN, id));
            sim.run_until(|sim| sim.flows(TRAIN, id));
            assert_eq!(sim.train().way_of(id), "home/radio0");
        }

        (sim.refusing, sim.stalling) = Default::default();
        sim.set_coverage(&DOMAINS);
        sim.run(secs(50));
        assert_eq!(sim.train().way_of(id), "abroad/radio0");
        sim.assert_nothing_leaks();
    }
}

#[test]
fn a_target_that_was_absent_is_taken_as_soon_as_the_radio_finds_it() {
    let mut sim = Sim::with(one_radio(), trackside(""), &["home"]);
    let id = sim.open("etcs", "rbc-a");
    sim.trigger("abroad");
    sim.run(secs(100));
    sim.run_until(|sim| !sim.flows(TRAIN, id));
    sim.run_until(|sim| sim.flows(TRAIN, id));

    sim.set_coverage(&["abroad"]);
    sim.run(secs(5));
    assert_eq!(sim.train().serving(), "abroad");
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_target_named_while_the_radio_is_between_networks_is_given_up_like_any_other() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    sim.stalling.insert("beyond");
    sim.trigger("abroad");
    sim.run_until(|sim| sim.networks() == ["-"]);
    sim.run(ms(100));
    sim.trigger("beyond");
    sim.run(secs(13));
    assert_eq!(sim.networks(), ["home"]);
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_trigger_may_be_reversed_when_the_radio_is_already_in_the_target() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    sim.stalling.insert("abroad");
    sim.trigger("abroad");
    sim.run(secs(2));
    sim.trigger("home");
    sim.run(secs(2));
    assert_eq!(sim.train().status().target_domain, None);
    assert_eq!(sim.networks(), ["home"]);
    assert!(sim.flows(TRAIN, id));
}

#[test]
fn a_client_logs_off_through_another_network_and_frees_its_alias() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "rbc-a");
    for domain in ["abroad", "beyond", "home"] {
        sim.cross(domain);
        let held = sim.aliases.keys().filter(|alias| alias.user() == "engine");
        assert!(
            held.map(|alias| alias.host())
                .eq([format!("{domain}.example")])
        );
        assert!(sim.flows(TRAIN, id));
    }
    sim.assert_nothing_leaks();
}

#[test]
fn a_session_follows_its_peer_when_the_alias_is_unknown_in_the_target() {
    let mut sim = Sim::new(one_radio());
    let id = sim.open("etcs", "ground");
    sim.cross("abroad");
    assert!(sim.flows(TRAIN, id));
    sim.assert_nothing_leaks();
}

#[test]
fn a_session_follows_its_peer_when_another_gateway_holds_the_alias_in_the_target() {
    let track = trackside_with(&remote("rbc-a", "fd00:2::a", &["home"]));
    let mut sim = Sim::with(one_radio(), track, &DOMAINS);
    let other = sim.add_gateway(trackside_with(&remote("rbc-a", "fd00:2::a", &["abroad"])));
    let id = sim.open("etcs", "rbc-a");
    sim.cross("abroad");
    assert!(sim.flows(TRAIN, id));
    assert_eq!(sim.gateways[other].apps.offered("rbc-a"), []);
    sim.assert_nothing_leaks();
}
