use std::time::SystemTime;

use obapp_api::{DynamicId, LocationReport, LocationRequest, SubscriptionId};

use super::*;

const WALL_CLOCK: SystemTime = SystemTime::UNIX_EPOCH;

struct Subscriber {
    journey: Journey,
    subscriptions: Subscriptions,
}

impl Subscriber {
    fn to(request: LocationRequest) -> Self {
        let mut subscriptions = Subscriptions::new(Duration::from_secs(3));
        let (binding, id) = (DynamicId::random(), SubscriptionId::random());
        subscriptions.add(binding, id, request).unwrap();
        let journey = Journey::new();
        Self {
            journey,
            subscriptions,
        }
    }

    fn report(&mut self, second: u64) -> Option<LocationReport> {
        let mut reports = self
            .subscriptions
            .reports(self.journey.at(second), WALL_CLOCK);
        assert!(reports.len() <= 1);
        reports.pop().map(|(_, report)| report)
    }

    fn moves(&mut self, second: u64, east: f64) -> Option<LocationReport> {
        self.subscriptions
            .set_fix(Some(self.journey.fix(second, east)));
        self.report(second)
    }

    fn camps(&mut self, second: u64, cell: Option<&str>) -> Option<LocationReport> {
        self.subscriptions.set_cell(cell.map(Into::into));
        self.report(second)
    }
}

fn request() -> LocationRequest {
    LocationRequest::default()
}

#[test]
fn periodic_reports_keep_their_beat_and_never_catch_up() {
    let mut train = Subscriber::to(request().with_period(5));

    let seconds = [0, 4, 6, 9, 10, 100, 101, 105].into_iter();
    let reported: Vec<_> = seconds
        .filter(|it| train.moves(*it, 0.0).is_some())
        .collect();

    assert_eq!(reported, [0, 6, 10, 100, 105]);
    assert_eq!(train.subscriptions.deadline(), Some(train.journey.at(110)));
}

#[test]
fn a_report_has_the_time_of_measurement_and_never_a_stale_fix() {
    let mut train = Subscriber::to(request().with_period(2));
    train.moves(0, 0.0);

    let fresh = train.camps(2, Some("a")).unwrap();
    let stale = train.report(4).unwrap();

    assert_eq!(
        fresh.time_stamp,
        WALL_CLOCK + Duration::from_secs(NOON as u64)
    );
    assert!(fresh.gnss_information.is_some());
    assert_eq!(
        (stale.time_stamp, stale.gnss_information),
        (WALL_CLOCK, None)
    );
    assert_eq!(stale.serving_cell_id.as_deref(), Some("a"));
}

#[test]
fn with_nothing_to_tell_the_report_waits_and_no_timer_runs() {
    let mut train = Subscriber::to(request().with_period(5));
    assert_eq!(train.report(0), None);
    assert!(train.moves(1, 0.0).is_some());

    assert_eq!(train.report(6), None);
    assert_eq!(train.subscriptions.deadline(), None);
    assert!(train.moves(7, 0.0).is_some());
}

#[test]
fn distance_counts_from_the_last_report() {
    let mut train = Subscriber::to(request().with_distance(100));

    let route = (0..).zip([0.0, 60.0, -60.0, 101.0, 190.0, 202.0]);
    let reported: Vec<_> = route
        .map(|(second, east)| train.moves(second, east).is_some())
        .collect();

    assert_eq!(reported, [true, false, false, true, false, true]);
}

#[test]
fn a_cell_change_is_reported_and_a_gap_in_coverage_is_not_one() {
    let mut train = Subscriber::to(request().with_cell_change());

    let cells = [Some("a"), Some("a"), None, Some("a"), Some("b")];
    let reported = cells.map(|cell| train.camps(0, cell).is_some());

    assert_eq!(reported, [true, false, false, false, true]);
}

#[test]
fn subscriptions_are_bounded_and_belong_to_their_binding() {
    let mut all = Subscriptions::new(Duration::from_secs(3));
    let (one, other) = (DynamicId::random(), DynamicId::random());
    let mut add = |binding, request| all.add(binding, SubscriptionId::random(), request);
    let periodic = || request().with_period(u32::MAX);

    assert_eq!(add(one, request()), Err(Refusal::NoTrigger));
    assert_eq!((0..20).filter(|_| add(one, periodic()).is_ok()).count(), 16);
    assert_eq!(add(other, periodic()), Ok(()));

    let id = all.list(one)[0].subscription_id;
    assert!(!all.remove(other, id) && all.remove(one, id));
    assert_eq!(all.list(one).len(), 15);
    all.remove_all(one);
    all.set_cell(Some("a".into()));
    let told: Vec<_> = all
        .reports(Instant::now(), WALL_CLOCK)
        .iter()
        .map(|it| it.0)
        .collect();
    assert_eq!(told, [other]);
}
