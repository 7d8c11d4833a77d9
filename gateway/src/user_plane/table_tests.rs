use super::*;
use crate::user_plane::DropReason::{NoSession, OutsideSession};
use crate::user_plane::packet::samples::{ends, udp, unreachable};

const APP: &str = "10.0.1.10";
const NEIGHBOUR: &str = "10.0.1.20";
const REMOTE: &str = "100.127.0.1";

#[test]
fn only_a_sessions_own_pair_of_addresses_gets_out() {
    let mut table = table([host(Some("10.1.0.10"))]);
    assert_eq!(
        route(&table, data(APP, REMOTE)),
        Ok((0, ends(APP, "10.1.0.10")))
    );
    assert_eq!(route(&table, data(NEIGHBOUR, REMOTE)), Err(NoSession));
    assert_eq!(route(&table, data(APP, "100.127.0.2")), Err(NoSession));
    table.remove(SessionKey(0));
    assert_eq!(route(&table, data(APP, REMOTE)), Err(NoSession));
    assert!(table.index.is_empty());
}

#[test]
fn whatever_the_far_end_writes_reaches_only_the_application() {
    let mut table = table([host(None)]);
    let error = unreachable(ends("1.1.1.1", NEIGHBOUR), &data(NEIGHBOUR, "2.2.2.2"));
    assert_eq!(
        admit(&mut table, 0, data("1.1.1.1", NEIGHBOUR)),
        Ok(ends(REMOTE, APP))
    );
    assert_eq!(admit(&mut table, 0, error), Ok(ends(REMOTE, APP)));
    assert_eq!(
        admit(&mut table, 0, data("fd00::1", "fd00:1::10")),
        Err(OutsideSession)
    );
}

#[test]
fn the_far_address_is_learned_and_kept() {
    let mut table = table([host(None)]);
    assert_eq!(route(&table, data(APP, REMOTE)), Ok((0, ends(APP, REMOTE))));
    admit(&mut table, 0, data("10.7.0.7", APP)).unwrap();
    table.set(SessionKey(0), vec![host(None)]);
    assert_eq!(
        route(&table, data(APP, REMOTE)),
        Ok((0, ends(APP, "10.7.0.7")))
    );
}

#[test]
fn a_routers_error_follows_the_packet_that_it_quotes() {
    let table = table([host(None)]);
    let error = |to, quoted_to| unreachable(ends("10.0.1.254", to), &data(REMOTE, quoted_to));
    assert_eq!(
        route(&table, error(REMOTE, APP)),
        Ok((0, ends(APP, REMOTE)))
    );
    assert_eq!(route(&table, error(REMOTE, NEIGHBOUR)), Err(NoSession));
    assert_eq!(route(&table, error("9.9.9.9", APP)), Err(NoSession));
}

#[test]
fn a_host_wins_over_a_network_and_a_longer_prefix_over_a_shorter() {
    let table = table([
        host(None),
        to_network("10.99.0.0/24"),
        to_network("0.0.0.0/0"),
    ]);
    for (destination, session) in [(REMOTE, 0), ("10.99.0.53", 1), ("10.98.0.1", 2)] {
        assert_eq!(
            route(&table, data(APP, destination)),
            Ok((session, ends(APP, destination)))
        );
    }
}

#[test]
fn a_far_network_speaks_only_for_itself() {
    let mut table = table([
        host(None),
        to_network("10.99.0.0/24"),
        to_network("0.0.0.0/0"),
    ]);
    assert_eq!(
        admit(&mut table, 1, data("10.99.0.53", NEIGHBOUR)),
        Ok(ends("10.99.0.53", APP))
    );
    let foreign_error = unreachable(ends("10.99.0.53", APP), &data(APP, REMOTE));
    assert_eq!(admit(&mut table, 1, foreign_error), Err(OutsideSession));
    for (session, source) in [
        (1, "10.98.0.1"),
        (2, NEIGHBOUR),
        (2, REMOTE),
        (2, "127.0.0.1"),
    ] {
        assert_eq!(
            admit(&mut table, session, data(source, APP)),
            Err(OutsideSession),
            "{source}"
        );
    }
}

#[test]
fn a_far_host_reaches_our_network_but_not_the_gateway() {
    let prefixes = vec!["10.0.0.0/16".parse().unwrap()];
    let mut table = table([Flow::FromNetwork {
        prefixes,
        remote: REMOTE.parse().unwrap(),
    }]);
    assert_eq!(
        admit(&mut table, 0, data("10.7.0.7", APP)),
        Ok(ends(REMOTE, APP))
    );
    assert_eq!(
        route(&table, data(NEIGHBOUR, REMOTE)),
        Ok((0, ends(NEIGHBOUR, "10.7.0.7")))
    );
    assert_eq!(route(&table, data("10.1.0.1", REMOTE)), Err(NoSession));
    for destination in ["10.0.1.1", "10.1.0.1"] {
        assert_eq!(
            admit(&mut table, 0, data("10.7.0.7", destination)),
            Err(OutsideSession)
        );
    }
}

/// A session for each flow, numbered from zero.
fn table<const N: usize>(flows: [Flow; N]) -> Table {
    let mut table = Table::new(vec!["10.0.1.1/24".parse().unwrap()]);
    for (key, flow) in (0..).zip(flows) {
        table.set(SessionKey(key), vec![flow]);
    }
    table
}

fn host(far: Option<&str>) -> Flow {
    let Ends {
        source: local,
        destination: remote,
    } = ends(APP, REMOTE);
    Flow::Host {
        local,
        remote,
        far: far.map(|far| far.parse().unwrap()),
    }
}

fn to_network(prefix: &str) -> Flow {
    Flow::ToNetwork {
        local: APP.parse().unwrap(),
        prefixes: vec![prefix.parse().unwrap()],
    }
}

fn data(source: &str, destination: &str) -> Vec<u8> {
    udp(ends(source, destination), b"data")
}

fn route(table: &Table, mut bytes: Vec<u8>) -> Result<(u64, Ends), DropReason> {
    table
        .route(&Packet::parse(&mut bytes)?)
        .map(|route| (route.session.0, route.wire))
}

fn admit(table: &mut Table, session: u64, mut bytes: Vec<u8>) -> Result<Ends, DropReason> {
    table.admit(SessionKey(session), &Packet::parse(&mut bytes)?)
}
