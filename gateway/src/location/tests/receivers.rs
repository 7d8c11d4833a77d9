use std::{io::Write, os::unix::fs::symlink};

use nix::{
    fcntl::OFlag,
    pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt},
};
use proptest::prelude::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{freshness::Freshness, *};
use crate::config::{Location, LocationSource, SerialPort};

const PATIENCE: Duration = Duration::from_secs(60);

fn sentence(body: &str) -> String {
    format!(
        "${body}*{:02X}",
        body.bytes().fold(0, |sum, byte| sum ^ byte)
    )
}

fn rmc(second: u8) -> String {
    sentence(&format!(
        "GNRMC,1200{second:02}.25,A,4730.000,N,00715.000,W,36.0,84.4,150127,,,A"
    ))
}

fn tpv(device: &str, second: u8) -> String {
    format!(
        r#"{{"class":"TPV","device":"{device}","mode":3,"time":"2027-01-15T12:00:{second:02}.000Z","lat":47.5,"lon":7.25,"track":84.4,"speed":18.5,"epx":3,"epy":4}}"#
    )
}

fn measured(reading: Reading) -> Measurement {
    match reading {
        Reading::Measured(measurement) => measurement,
        other => panic!("{other:?}"),
    }
}

#[test]
fn rmc_gives_the_fix_and_a_recent_gst_its_accuracy() {
    let mut decoder = nmea::Decoder::default();
    decoder.read(sentence("GNGST,120000.25,1.0,,,,3.0,4.0,9.0").as_bytes());

    let fix = measured(decoder.read(&[b"\xb5\x62$\x01", rmc(1).as_bytes()].concat()));

    assert_eq!(fix.time.to_string(), "2027-01-15T12:00:01.25Z");
    assert_eq!(fix.position, Position::new(47.5, -7.25).unwrap());
    assert!((fix.speed.unwrap() - 18.52).abs() < 1e-9);
    assert_eq!((fix.heading, fix.accuracy), (Some(84.4), Some(5.0)));
    assert_eq!(measured(decoder.read(rmc(9).as_bytes())).accuracy, None);
}

#[test]
fn nmea_tells_no_fix_from_nonsense() {
    let read = |line: &str| nmea::Decoder::default().read(line.as_bytes());
    let sound = "GPRMC,120000,A,4730.0,N,00715.0,E,,,150127,,,A";
    let changed = |old, new| read(&sentence(&sound.replace(old, new)));

    assert_eq!(measured(read(&sentence(sound))).speed, None);
    assert_eq!(read("$GPRMC,,V,,,,,,,,,,N*53"), Reading::NoFix);
    assert_eq!(changed(",,,A", ",,,S"), Reading::NoFix);
    assert_eq!(changed("GPRMC", "PGRMC"), Reading::Unrelated);
    assert_eq!(read(&rmc(0).replace("4730", "4731")), Reading::Malformed);
    assert_eq!(read(&format!("${sound}")), Reading::Malformed);
    for (old, new) in [
        ("4730", "4760"),
        ("4730", "9130"),
        ("4730.0", "NaN"),
        (",N,", ",E,"),
        ("1501", "3102"),
        ("1200", "2500"),
    ] {
        assert_eq!(changed(old, new), Reading::Malformed, "{new}");
    }
}

#[test]
fn gpsd_is_followed_one_receiver_at_a_time() {
    let mut decoder = gpsd::Decoder::default();
    let mut read = |line: &str| decoder.read(line.as_bytes());

    assert_eq!(measured(read(&tpv("a", 0))).accuracy, Some(5.0));
    assert_eq!(
        read(r#"{"class":"TPV","device":"b","mode":1}"#),
        Reading::Unrelated
    );
    let passed_over = (1..20).take_while(|it| read(&tpv("b", *it)) == Reading::Unrelated);
    assert_eq!(passed_over.count(), 5);
    assert_eq!(
        read(r#"{"class":"TPV","device":"b","mode":1}"#),
        Reading::NoFix
    );
    assert_eq!(
        read(&tpv("a", 0).replace("47.5", "147.5")),
        Reading::Malformed
    );
}

#[test]
fn a_repeated_or_delayed_fix_is_as_old_as_its_time_says() {
    let (journey, mut freshness) = (Journey::new(), Freshness::default());
    let mut age = |measured, arrives| {
        let time = journey.fix(measured, 0.0).measurement.time;
        let at = freshness.place(time, journey.at(arrives))?;
        Some((journey.at(arrives) - at).as_secs_f64().round() as u64)
    };

    assert_eq!(
        [age(100, 0), age(100, 1), age(102, 2)],
        [Some(0), None, Some(0)]
    );
    // A backlog of ten seconds arrives at once.
    assert_eq!(
        [age(103, 12), age(108, 12), age(112, 12)],
        [9, 4, 0].map(Some)
    );
    // The receiver learns of the leap seconds.
    assert_eq!([age(95, 13), age(96, 14)], [0, 0].map(Some));
    // The clocks drift apart by ten seconds in a day.
    assert_eq!(age(86_496, 86_424), Some(0));
}

struct Consumer {
    locator: Locator,
    events: mpsc::Receiver<Option<Fix>>,
}

impl Consumer {
    fn of(source: LocationSource, max_age: Duration) -> Self {
        let config = Location {
            source: Some(source),
            max_age,
            ..Location::default()
        };
        let (sender, events) = mpsc::channel(4);
        let locator = start(&config, sender);
        Self { locator, events }
    }

    /// The second of the next fix.
    async fn next(&mut self) -> Option<i64> {
        let event = timeout(PATIENCE, self.events.recv())
            .await
            .unwrap()
            .unwrap();
        event.map(|fix| fix.measurement.time.as_second() % 60)
    }

    async fn until(&self, holds: impl Fn(Status) -> bool) {
        let poll = async {
            while !holds(self.locator.status().unwrap()) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(PATIENCE, poll).await.unwrap();
    }
}

async fn gpsd(max_age: Duration) -> (TcpListener, Consumer) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let source = LocationSource::Gpsd(listener.local_addr().unwrap().to_string());
    (listener, Consumer::of(source, max_age))
}

async fn serve(listener: &TcpListener, lines: &[&str]) -> TcpStream {
    let (mut stream, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    let mut request = [0; gpsd::WATCH.len()];
    stream.read_exact(&mut request).await.unwrap();
    assert!(request.starts_with(b"?WATCH="));
    stream
        .write_all((lines.join("\r\n") + "\r\n").as_bytes())
        .await
        .unwrap();
    stream
}

#[tokio::test]
async fn the_gpsd_client_skips_malformed_lines_and_reconnects() {
    let (listener, mut consumer) = gpsd(PATIENCE).await;
    let endless = "x".repeat(200_000);

    let lines = [
        r#"{"class":"VERSION"}"#,
        "{\"class\":",
        &endless,
        &tpv("a", 1),
    ];
    let stream = serve(&listener, &lines).await;
    assert_eq!(consumer.next().await, Some(1));
    assert_eq!(consumer.locator.status().unwrap().malformed, 2);

    drop(stream);
    assert_eq!(consumer.next().await, None);
    let _stream = serve(&listener, &[&tpv("a", 1), &tpv("a", 3)]).await;
    assert_eq!(consumer.next().await, Some(3));
}

#[tokio::test]
async fn a_fix_is_withdrawn_when_no_new_one_follows() {
    let (listener, mut consumer) = gpsd(Duration::from_millis(200)).await;

    let _stream = serve(&listener, &[&tpv("a", 1), &tpv("a", 1)]).await;

    assert_eq!(
        (consumer.next().await, consumer.next().await),
        (Some(1), None)
    );
    let status = consumer.locator.status().unwrap();
    assert!(status.problem.unwrap().contains("older than max-age"));
}

fn plug_in(link: &std::path::Path) -> PtyMaster {
    let receiver = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&receiver).unwrap();
    unlockpt(&receiver).unwrap();
    symlink(ptsname_r(&receiver).unwrap(), link).unwrap();
    receiver
}

#[tokio::test]
async fn the_serial_reader_waits_for_its_port_and_survives_unplugging() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("gnss");
    let port = SerialPort {
        path: path.clone(),
        baud_rate: 9600,
    };
    let mut consumer = Consumer::of(LocationSource::Nmea(port), PATIENCE);
    consumer.until(|status| status.problem.is_some()).await;

    for second in [1, 2] {
        let mut receiver = plug_in(&path);
        consumer.until(|status| status.connected).await;
        write!(receiver, "$GPRMC,12*00\r\n{}\r\n", rmc(second)).unwrap();
        assert_eq!(consumer.next().await, Some(second.into()));

        std::fs::remove_file(&path).unwrap();
        drop(receiver);
        assert_eq!(consumer.next().await, None);
    }
    assert_eq!(consumer.locator.status().unwrap().malformed, 2);
}

proptest! {
    #![proptest_config(frmcs_mutations::seeded())]

    #[test]
    fn no_field_yields_a_position_off_the_earth(index in 1..10_usize, text in "[-0-9.eé]{0,12}") {
        let mut fields: Vec<_> = "GPRMC,120000,A,4730.0,N,00715.0,E,1,2,150127".split(',').collect();
        fields[index] = &text;
        let reading = nmea::Decoder::default().read(sentence(&fields.join(",")).as_bytes());
        if let Reading::Measured(Measurement { position, .. }) = reading {
            prop_assert!((0.0..=90.0).contains(&position.latitude));
            prop_assert!((0.0..=180.0).contains(&position.longitude));
        }
    }
}
