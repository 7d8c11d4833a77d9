//! A thousand trains lose their server in the same instant. Each is a real client on virtual time.

use super::*;

const TRAINS: usize = 1000;
const WINDOW: Duration = Duration::from_millis(100);
/// The busiest window may see a fifth of the fleet. The worst case below, an outage of a second,
/// brings about a seventh, so chance does not fail the test.
const CROWD: usize = TRAINS / 5;

/// What the server does until it serves again, with no memory of anybody.
#[derive(Clone, Copy, Debug)]
enum Outage {
    /// It refuses connections for this long.
    Down(Duration),
    /// It answers 503 for this long, with a Retry-After that names the same moment to everybody.
    Starting(Duration),
}

#[test]
fn a_thousand_trains_do_not_return_in_step_to_a_restarted_server() {
    for seconds in [0, 1, 60] {
        let returns = fleet_returns(Outage::Down(secs(seconds)));
        assert!(returns[TRAINS - 1] <= secs(seconds) + config().timers.retry_max);
    }
}

#[test]
fn a_thousand_trains_honour_retry_after_and_do_not_return_in_step() {
    for seconds in [3, 60] {
        fleet_returns(Outage::Starting(secs(seconds)));
    }
}

/// When each train is back in service, in order.
fn fleet_returns(outage: Outage) -> Vec<Duration> {
    let config = config();
    let trains = (0..TRAINS).map(|_| train_returns(config.clone(), outage));
    let mut returns: Vec<_> = trains.collect();
    returns.sort();
    let crowd_from = |first: usize| {
        let end = returns[first] + WINDOW;
        returns.partition_point(|time| *time < end) - first
    };
    let crowd = (0..TRAINS).map(crowd_from).max().unwrap();
    let (first, last) = (returns[0], returns[TRAINS - 1]);
    println!("{outage:?}: back from {first:.1?} to {last:.1?}, at most {crowd} in {WINDOW:?}");
    assert!(crowd <= CROWD, "{outage:?}: {crowd} trains in {WINDOW:?}");
    returns
}

fn train_returns(config: ClientConfig, outage: Outage) -> Duration {
    let mut rig = Rig::connected(config);
    rig.grant("REGISTER");
    rig.grant("PUBLISH");
    rig.start_watch("");
    rig.pass(secs(30));
    let crash = rig.now;
    rig.input(Input::FlowBroken("it closed the connection".into()));

    let mut was_put_off = false;
    loop {
        let dials = |action: &Action| matches!(action, Action::Connect { .. });
        rig.run(secs(600), |rig| rig.actions.iter().any(dials));
        let (Outage::Down(length) | Outage::Starting(length)) = outage;
        let left = length.saturating_sub(rig.now - crash);
        if left.is_zero() {
            break;
        } else if matches!(outage, Outage::Down(_)) {
            rig.take_connect().unwrap();
            rig.input(Input::Unreachable("connection refused".into()));
        } else {
            assert!(!was_put_off, "a train came back {left:?} early");
            was_put_off = true;
            rig.connect();
            let register = rig.take("REGISTER");
            let seconds = left.as_secs_f64().ceil();
            rig.answer(&register, 503, &format!("Retry-After: {seconds}"));
            // It looks for another P-CSCF, and there is none.
            assert_eq!(rig.take_connect().unwrap().len(), 1);
            rig.input(Input::Unreachable(String::new()));
        }
    }

    rig.connect();
    rig.grant("REGISTER");
    let check = rig.take("PUBLISH");
    rig.answer(&check, 412, "");
    rig.grant("REGISTER");
    rig.grant("PUBLISH");
    assert!(rig.is_ready(), "{:?}", rig.status);
    rig.now - crash
}
