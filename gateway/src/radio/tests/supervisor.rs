//! Supervision on virtual time, with the default times.

use std::time::{Duration, Instant};

use super::rig::{abroad, home};
use crate::config::{Plmn, PlmnChoice};
use crate::radio::modem::Search;
use crate::radio::shared::Timing;
use crate::radio::supervisor::Action::{self, Connect, Recover, Scan, Select};
use crate::radio::supervisor::Step::{PowerCycle, RadioOff, Reconnect, Reset};
use crate::radio::supervisor::{Condition, Session, Supervisor, Traffic};

const DAY: u64 = 24 * 3600;

struct Bench {
    supervisor: Supervisor,
    now: Instant,
    traffic: Traffic,
}

fn on(plmn: Plmn, session: Session) -> Condition {
    Condition::Registered { plmn, session }
}

fn searching(manual: bool) -> Condition {
    Condition::Unregistered {
        search: Search::Searching,
        manual,
    }
}

impl Bench {
    /// Up at home.
    fn new(choice: PlmnChoice, can_power_cycle: bool) -> Self {
        let mut supervisor = Supervisor::new(choice, can_power_cycle, Timing::default());
        supervisor.selection.request(home());
        let mut bench = Self {
            supervisor,
            now: Instant::now(),
            traffic: Traffic::default(),
        };
        assert_eq!(bench.spend(1, on(home(), Session::Up)), []);
        bench
    }

    fn following() -> Self {
        Self::new(PlmnChoice::FollowDomain, true)
    }

    /// What is done, and in which second, while nothing helps and the module cannot scan.
    fn spend(&mut self, seconds: u64, condition: Condition) -> Vec<(u64, Action)> {
        let (start, mut done) = (self.now, Vec::new());
        while self.now < start + Duration::from_secs(seconds) {
            let action = self.supervisor.decide(self.now, condition, self.traffic);
            match action {
                Action::Wait(time) => {
                    self.now += time;
                    continue;
                }
                Select(Some(_)) => self.supervisor.selection.selected(self.now, false),
                Scan => self.supervisor.selection.scanned(self.now, None),
                _ => {}
            }
            done.push(((self.now - start).as_secs(), action));
            assert!(done.len() < 50_000, "the supervisor never waits");
        }
        done
    }
}

#[test]
fn silence_climbs_the_steps_and_backs_off() {
    let mut bench = Bench::following();
    bench.traffic.silent = true;
    let done = bench.spend(DAY, on(home(), Session::Up));
    let first = [
        (20, Reconnect),
        (40, RadioOff),
        (60, Reset),
        (80, PowerCycle),
        (120, Reconnect),
    ];
    assert_eq!(done[..5], first.map(|(time, step)| (time, Recover(step))));
    assert_eq!(done[done.len() - 1].0 - done[done.len() - 2].0, 15 * 60);
}

#[test]
fn only_a_lasting_recovery_starts_the_steps_again() {
    for (healthy, next) in [(10, RadioOff), (70, Reconnect)] {
        let mut bench = Bench::following();
        let mut spend = |silent, seconds| {
            bench.traffic.silent = silent;
            bench.spend(seconds, on(home(), Session::Up))
        };
        assert_eq!(spend(true, 25), [(20, Recover(Reconnect))]);
        assert_eq!(spend(false, healthy), []);
        assert_eq!(spend(true, 25), [(20, Recover(next))]);
    }
}

#[test]
fn lack_of_coverage_is_waited_out() {
    let mut bench = Bench::following();
    assert_eq!(bench.spend(6, searching(true)), [(5, Select(None))]);
    assert_eq!(bench.spend(DAY, searching(false)), []);
    assert_eq!(bench.spend(1, on(home(), Session::Down))[0], (0, Connect));
}

#[test]
fn a_refused_session_is_retried_ever_slower_and_at_once_after_a_gap() {
    let mut bench = Bench::following();
    let done = bench.spend(23, on(home(), Session::Down));
    assert_eq!(
        done[..8],
        [0, 0, 0, 1, 3, 7, 12, 17].map(|time| (time, Connect))
    );
    assert_eq!(done[8].1, Recover(RadioOff));

    let mut bench = Bench::following();
    bench.spend(8, on(home(), Session::Down));
    bench.spend(1, searching(false));
    assert_eq!(bench.spend(1, on(home(), Session::Down))[0], (0, Connect));
}

#[test]
fn a_dead_module_is_given_time_to_boot_between_resets() {
    let dead = Condition::Unreachable { link: false };
    let done = Bench::following().spend(250, dead);
    assert_eq!(
        done,
        [
            (60, Recover(Reset)),
            (120, Recover(PowerCycle)),
            (240, Recover(Reset))
        ]
    );
    let done = Bench::new(PlmnChoice::Auto, false).spend(DAY, dead);
    assert!(done.len() > 3 && done.iter().all(|(_, action)| *action == Recover(Reset)));
}

#[test]
fn what_a_reset_cannot_improve_gets_none() {
    for condition in [Condition::Blocked, Condition::Unreachable { link: true }] {
        assert_eq!(Bench::following().spend(DAY, condition), []);
    }
}

#[test]
fn a_link_with_sessions_is_not_risked_to_look_for_the_wanted_network() {
    let mut bench = Bench::following();
    bench.traffic.urgent = true;
    assert_eq!(bench.spend(DAY, on(abroad(), Session::Up)), []);
    bench.traffic.urgent = false;
    let done = bench.spend(70, on(abroad(), Session::Up));
    assert_eq!(
        done,
        [
            (0, Scan),
            (0, Select(Some(home()))),
            (60, Scan),
            (60, Select(Some(home())))
        ]
    );
}

#[test]
fn repeated_requests_cannot_keep_breaking_the_link() {
    let mut bench = Bench::following();
    let mut selections = 0;
    for _ in 0..12 {
        bench.supervisor.selection.request(abroad());
        let done = bench.spend(5, on(home(), Session::Up));
        selections += done
            .iter()
            .filter(|(_, action)| matches!(action, Select(_)))
            .count();
        assert!(!bench.supervisor.selection.is_selecting());
    }
    assert_eq!(selections, 2);
}

#[test]
fn repeated_requests_cannot_keep_the_radio_from_the_network_that_there_is() {
    let mut bench = Bench::following();
    let mut request = |condition| {
        bench.supervisor.selection.request(abroad());
        bench.spend(6, condition)[0].1
    };
    assert_eq!(request(on(home(), Session::Up)), Select(Some(abroad())));
    assert_eq!(request(searching(true)), Select(None));
    assert_eq!(request(on(home(), Session::Down)), Connect);
}

#[test]
fn a_network_that_took_long_to_find_is_used_before_the_wanted_one_is_sought_again() {
    let mut bench = Bench::following();
    bench.supervisor.selection.request(abroad());
    bench.spend(1, searching(true));
    bench.spend(100, searching(false));
    let done = bench.spend(10, on(home(), Session::Down));
    assert_eq!(done[0], (0, Connect));
    assert!(done.contains(&(7, Select(Some(abroad())))), "{done:?}");
}

#[test]
fn a_selection_that_is_accepted_but_never_happens_ends() {
    let mut bench = Bench::following();
    bench.supervisor.selection.request(abroad());
    let action = bench
        .supervisor
        .decide(bench.now, on(home(), Session::Up), bench.traffic);
    assert_eq!(action, Select(Some(abroad())));
    bench.supervisor.selection.selected(bench.now, true);
    assert_eq!(bench.spend(4, searching(true)), []);
    assert!(bench.supervisor.selection.is_selecting());
    assert_eq!(bench.spend(2, searching(true)), [(1, Select(None))]);
    assert!(!bench.supervisor.selection.is_selecting());
}

#[test]
fn a_radio_told_to_stay_only_ever_asks_for_its_network() {
    for condition in [
        searching(true),
        searching(false),
        on(abroad(), Session::Down),
    ] {
        let done = Bench::new(PlmnChoice::Stay(home()), true).spend(600, condition);
        assert!(
            done.len() > 3
                && done
                    .iter()
                    .all(|(_, action)| *action == Select(Some(home())))
        );
    }
}
