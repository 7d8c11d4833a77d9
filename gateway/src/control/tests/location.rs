//! What `control` makes of the train's position.

use obapp_api::{Event, LocationRequest};

use super::sim::*;
use crate::{
    control::{
        Input,
        api::{Operation, StreamSerial},
    },
    location::{Area, Fix, Measurement, Position},
};

/// The train stands at the origin.
fn feed_fix(sim: &mut Sim) {
    let at = sim.now().instant;
    let measurement = Measurement {
        time: jiff::Timestamp::UNIX_EPOCH,
        position: Position::new(0.0, 0.0).unwrap(),
        heading: None,
        speed: None,
        accuracy: None,
    };
    sim.feed(TRAIN, Input::Fix(Some(Fix { measurement, at })));
}

fn around_the_origin() -> Option<Area> {
    let ring = [[-1.0, -1.0], [1.0, -1.0], [0.0, 1.0]];
    Area::new(vec![vec![ring.map(Vec::from).into()]]).ok()
}

#[test]
fn a_reload_enters_a_new_area_but_not_the_one_that_the_train_is_in() {
    let config = edit(two_radios(), |config| {
        config.domains.get_mut("home").unwrap().area = around_the_origin();
    });
    let mut sim = Sim::new(config.clone());
    let stand_for_a_while = |sim: &mut Sim| {
        for _ in 0..4 {
            feed_fix(sim);
            sim.run(secs(1));
        }
    };
    stand_for_a_while(&mut sim);
    sim.cross("abroad");

    let config = edit(config, |config| config.location.border_distance = 80.0);
    sim.feed(TRAIN, Input::Reload(config.clone()));
    stand_for_a_while(&mut sim);
    sim.run(secs(20));
    assert_eq!(sim.train().serving(), "abroad");

    let config = edit(config, |config| {
        config.domains.get_mut("beyond").unwrap().area = around_the_origin();
    });
    sim.feed(TRAIN, Input::Reload(config));
    stand_for_a_while(&mut sim);
    sim.run(secs(20));
    assert_eq!(sim.train().serving(), "beyond");
}

#[test]
fn a_subscription_from_before_the_stream_gets_its_first_report_after_the_availability() {
    let mut sim = Sim::new(two_radios());
    feed_fix(&mut sim);
    sim.register_application(TRAIN, "tcms");
    let request = LocationRequest::default().with_cell_change();
    sim.ask(TRAIN, "tcms", Operation::SubscribeLocation(request));
    sim.run(ms(100));

    sim.gateways[TRAIN].apps.events.clear();
    sim.ask(TRAIN, "tcms", Operation::OpenStream(StreamSerial(1)));
    let events: Vec<_> = sim.train().apps.of("tcms").collect();
    assert!(
        matches!(
            events[..],
            [Event::ServiceAvailability(_), Event::LocationReport(_)]
        ),
        "{events:?}"
    );
}
