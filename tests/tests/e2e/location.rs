//! Location from the lab's receiver, directly and through the real gpsd, and borders (FIS 3.2).

use std::process::Stdio;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use frmcs_lab::gnss::{METRES_PER_DEGREE, Point};
use frmcs_tests::plan::{ABROAD, BORDER_LATITUDE, CAB_RADIO, GNSS, HOME};
use frmcs_tests::{Background, GATEWAY, Lab, Player};
use obapp_api::{Event, LocationReport, LocationRequest, SubscriptionId};
use serde_json::json;

const HOUR: Duration = Duration::from_secs(3600);
const MALFORMED: [&str; 4] = [
    "no sentence at all",
    "$GPRMC,120000.00,A,1000.0,N,01000.0,E,0.0,0.0,010126,,,A*00",
    "$GPRMC,120000.00,A,47",
    "$GPRMC*4B",
];

#[test]
fn an_nmea_port_serves_every_kind_of_subscription_and_no_stale_fix() -> Result<()> {
    let lab = Lab::up()?;
    serves_subscriptions(&lab)?;
    lab.await_status(GATEWAY, "count each malformed sentence", |status| {
        status["location"]["malformed"].as_u64() >= Some(MALFORMED.len() as u64)
    })
    .map(drop)
}

#[test]
fn gpsd_serves_every_kind_of_subscription_and_no_stale_fix() -> Result<()> {
    let patch = "location = { nmea = false, gpsd = '127.0.0.1' }";
    let lab = Lab::with(&[]).gateway_config(patch).up()?;
    let gpsd = start_gpsd(&lab)?;
    let watcher = serves_subscriptions(&lab)?;

    drop(gpsd);
    watcher.await_next(|report| report.gnss_information.is_none())?;
    let _gpsd = start_gpsd(&lab)?;
    watcher.await_next(|report| report.gnss_information.is_some())?;
    Ok(())
}

/// The area of `home` is inline in the configuration, and that of `abroad` a GeoJSON file.
#[test]
fn entering_an_area_triggers_the_transition_and_a_line_along_the_border_does_not() -> Result<()> {
    let lab = Lab::with(&["--borders"])
        .gateway_config("location.border-time = '250ms'")
        .up()?;
    let watcher = Watcher::new(&lab, "etcs")?;
    let triggers = || {
        let log = lab.directory().log(GATEWAY);
        log.matches("transition triggered").count()
    };
    for (crossings, from, to) in [(0, HOME, ABROAD), (1, ABROAD, HOME)] {
        // 40 m to either side, and there for longer than border-time.
        for (step, side) in [to, from, to].into_iter().enumerate() {
            let next = [
                8.0 + 0.001 * step as f64,
                side.inland(40.0 / METRES_PER_DEGREE),
            ];
            drive(&lab, next, 300.0)?;
            watcher.await_next(|report| is_at(report, next))?;
            watcher.await_next(|report| is_at(report, next))?;
        }
        assert_eq!(triggers(), crossings);
        assert_eq!(lab.status(GATEWAY)?["servingDomain"], from.name);

        drive(&lab, to.station(), 100.0)?;
        watcher.player.await_transition()?;
        assert_eq!(lab.status(GATEWAY)?["servingDomain"], to.name);
        watcher.await_next(|report| {
            let cell = report.serving_cell_id.as_ref();
            is_at(report, to.station()) && cell.is_some_and(|cell| cell.starts_with(to.plmn))
        })?;
    }
    assert_eq!(triggers(), 2);
    Ok(())
}

/// An application with a report every second.
struct Watcher {
    player: Player,
    subscription: SubscriptionId,
}

impl Watcher {
    fn new(lab: &Lab, application: &str) -> Result<Self> {
        let player = Player::ready(lab, application)?;
        let subscription = player.subscribe(&LocationRequest::default().with_period(1))?;
        Ok(Self {
            player,
            subscription,
        })
    }

    /// Looks only at reports that have yet to come.
    fn await_next(&self, holds: impl Fn(&LocationReport) -> bool) -> Result<LocationReport> {
        let seen = reports(&self.player, self.subscription).len();
        frmcs_tests::wait::until("a fitting report", || {
            let mut new = reports(&self.player, self.subscription)
                .into_iter()
                .skip(seen);
            Ok(new.find(&holds))
        })
        .with_context(|| format!("{:?}", self.player.events().last()))
    }
}

fn serves_subscriptions(lab: &Lab) -> Result<Watcher> {
    let watcher = Watcher::new(lab, CAB_RADIO)?;
    reports_by_period_with_the_time_of_measurement(lab, &watcher)?;
    reports_by_distance(lab, &watcher)?;
    reports_by_cell_change(lab, &watcher)?;
    withholds_a_stale_fix(lab, &watcher)?;

    for text in MALFORMED {
        lab.admin(GNSS, &json!({ "command": "send", "text": text }))?;
    }
    lab.admin(GNSS, &json!({ "command": "place", "at": [-8.5, -33.25] }))?;
    watcher.await_next(|report| is_at(report, [-8.5, -33.25]))?;
    let all = reports(&watcher.player, watcher.subscription);
    assert!(!all.iter().any(|report| is_at(report, [10.0, 10.0])));
    Ok(watcher)
}

fn reports_by_period_with_the_time_of_measurement(lab: &Lab, watcher: &Watcher) -> Result<()> {
    let first = watcher.await_next(|report| {
        let fix = report.gnss_information.as_ref();
        is_at(report, HOME.station()) && fix.is_some_and(|fix| fix.accuracy.is_some())
    })?;
    assert_eq!(first.serving_cell_id.as_deref(), Some("001-01-00000C3D4"));

    // Only the receiver's clock can give a time that is still to come.
    lab.set(GNSS, "clock-offset", HOUR.as_secs())?;
    let ahead = watcher.await_next(|report| report.time_stamp > SystemTime::now() + HOUR / 2)?;
    assert!(ahead.time_stamp <= SystemTime::now() + HOUR);
    watcher.await_next(|report| report.time_stamp > ahead.time_stamp)?;
    Ok(())
}

fn reports_by_distance(lab: &Lab, watcher: &Watcher) -> Result<()> {
    let player = &watcher.player;
    let subscription = player.subscribe(&LocationRequest::default().with_distance(100))?;
    player.await_location(subscription, |report| is_at(report, HOME.station()))?;
    let [longitude, start] = HOME.station();
    let end = [longitude, start + 400.0 / METRES_PER_DEGREE];
    drive(lab, end, 80.0)?;
    watcher.await_next(|report| is_at(report, end))?;
    watcher.await_next(|report| is_at(report, end))?;
    player.call(player.binding.unsubscribe(subscription))?;

    let fixes = reports(player, subscription).into_iter();
    let fixes: Vec<_> = fixes.filter_map(|report| report.gnss_information).collect();
    let metres = |latitude: f64| (latitude - BORDER_LATITUDE) * METRES_PER_DEGREE;
    for pair in fixes.windows(2) {
        let step = metres(pair[1].latitude) - metres(pair[0].latitude);
        assert!(step > 99.0, "{fixes:?}");
    }
    let last = fixes.last().context("no report")?;
    assert!(metres(end[1]) - metres(last.latitude) < 101.0, "{fixes:?}");
    let under_way = &fixes[1];
    assert_eq!(under_way.speed.map(f64::round), Some(80.0));
    assert_eq!(under_way.heading, Some(0.0));
    Ok(())
}

fn reports_by_cell_change(lab: &Lab, watcher: &Watcher) -> Result<()> {
    let player = &watcher.player;
    let subscription = player.subscribe(&LocationRequest::default().with_cell_change())?;
    player.await_location(subscription, |_| true)?;
    lab.set("radio0", "cell", 0xF_1234_5678_u64)?;
    player.await_location(subscription, |_| true)?;
    watcher.await_next(|_| true)?;
    let all = reports(player, subscription).into_iter();
    let cells: Vec<_> = all.filter_map(|report| report.serving_cell_id).collect();
    assert_eq!(cells, ["001-01-00000C3D4", "001-01-F12345678"]);
    Ok(())
}

fn withholds_a_stale_fix(lab: &Lab, watcher: &Watcher) -> Result<()> {
    for reception in ["lost", "frozen", "silent"] {
        lab.set(GNSS, "reception", reception)?;
        let bare = watcher.await_next(|report| report.gnss_information.is_none())?;
        assert!(bare.serving_cell_id.is_some(), "{reception}");
        assert!(bare.time_stamp <= SystemTime::now(), "{reception}");
        let next = watcher.await_next(|_| true)?;
        assert_eq!(next.gnss_information, None, "{reception}");
        assert!(lab.status(GATEWAY)?["location"]["problem"].is_string());

        lab.set(GNSS, "reception", "good")?;
        watcher.await_next(|report| report.gnss_information.is_some())?;
    }
    Ok(())
}

/// On the gateway's host. It has shared memory of its own, lest it set the machine's clock.
fn start_gpsd(lab: &Lab) -> Result<Background> {
    let port = lab.path().join("run/gnss.tty").canonicalize()?;
    let line = ["unshare", "--ipc", "gpsd", "-N", "-n", "-b"];
    Background::start(lab.on(GATEWAY, &line)?.arg(port).stderr(Stdio::null()))
}

fn drive(lab: &Lab, to: Point, speed: f64) -> Result<()> {
    let request = json!({ "command": "drive", "route": [to], "speed": speed });
    lab.admin(GNSS, &request).map(drop)
}

fn is_at(report: &LocationReport, [longitude, latitude]: Point) -> bool {
    report.gnss_information.as_ref().is_some_and(|fix| {
        (fix.longitude - longitude).abs() < 1e-6 && (fix.latitude - latitude).abs() < 1e-6
    })
}

fn reports(player: &Player, subscription: SubscriptionId) -> Vec<LocationReport> {
    let own = |event| match event {
        Event::LocationReport(report) if report.subscription_id == subscription => Some(report),
        _ => None,
    };
    player.events().into_iter().filter_map(own).collect()
}
