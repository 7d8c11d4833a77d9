//! The wire format, against JSON written out by hand.
#![cfg(test)]

use std::fmt::Debug;
use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use obapp_api::*;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

const ID: &str = "0b9f4c1e-7a52-4d0c-9a57-3f1f6f0a2b11";

fn read<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn refusal<T: DeserializeOwned + Debug>(value: Value) -> String {
    serde_json::from_value::<T>(value).unwrap_err().to_string()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn committed_openapi_document_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
    let document = openapi(Role::Onboard);
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(path, &document).unwrap();
    }
    let committed = std::fs::read_to_string(path).unwrap();
    assert!(
        committed == document,
        "run UPDATE_OPENAPI=1 cargo test -p obapp-api"
    );
}

#[test]
fn every_openapi_reference_resolves() {
    let text = openapi(Role::Trackside);
    let document: Value = serde_json::from_str(&text).unwrap();
    let references: Vec<_> = text
        .split("\"$ref\": \"#")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
        .collect();
    assert!(references.len() > 100);
    for reference in references {
        assert!(document.pointer(reference).is_some(), "{reference}");
    }
}

#[test]
fn registration_is_read_liberally() {
    let request: RegisterRequest =
        read(json!({"appCategory": "ETCS", "staticId": "Etcs-1", "later": [1]}));
    assert_eq!(
        json!(request),
        json!({"appCategory": "etcs", "staticId": "Etcs-1", "couplingMode": "loose"})
    );
    assert_eq!(read::<CouplingMode>(json!("TIGHT")), CouplingMode::Tight);
    assert_eq!(
        refusal::<CouplingMode>(json!("snug")),
        "use one of: loose, tight"
    );
    assert_eq!(
        json!(Registration::new(ID.parse().unwrap())),
        json!({"dynamicId": ID, "appObId": ID, "selectedVersion": "1.0"})
    );
}

#[test]
fn every_spelling_of_a_session_request_means_the_same() {
    let expected = SessionRequest::new(
        "rbc".parse().unwrap(),
        ip("fd00::1"),
        CommunicationCategory::DataCritical,
    );
    let written = json!({
        "localAppIPAddress": {"ipv6Addr": "fd00::1"},
        "communicationCategory": {"dataComm": "critical"},
        "recipient": {"remoteId": "rbc"},
    });
    assert_eq!(json!(expected), written);
    let plain = json!({"localAppIPAddress": "FD00:0::1", "communicationCategory": "Critical", "recipient": {"remoteId": "rbc"}});
    let draft = json!({
        "localAppIPAddress": {"ipv6Addr": "fd00::1"},
        "recipientsList": [{"remoteAddress": "rbc", "communicationCategory": {"dataComm": "CRITICAL"}}],
    });
    for spelling in [written, plain, draft] {
        assert_eq!(read::<SessionRequest>(spelling), expected);
    }
}

#[test]
fn both_names_of_the_answer_are_read() {
    for name in ["appResponse", "incomingSessionAppResponse"] {
        let answer = json!({name: "Accepted", "localAppIPAddress": {"ipv4Addr": "10.0.0.1"}});
        assert_eq!(
            read::<SessionAnswer>(answer),
            SessionAnswer::accept(ip("10.0.0.1"))
        );
        assert_eq!(
            read::<SessionAnswer>(json!({name: "rejected"})),
            SessionAnswer::reject()
        );
    }
}

#[test]
fn events_have_the_names_of_the_contract() {
    let session = ID.parse().unwrap();
    let end = SessionEnd::new(session, SessionCause::RemoteDeclined, "no");
    let ended = json!({"sessionId": ID, "cause": "REMOTE_ENDPOINT_DECLINED", "detail": "no"});
    let mut report = LocationReport::new(
        ID.parse().unwrap(),
        UNIX_EPOCH + Duration::from_millis(1500),
    );
    report.serving_cell_id = Some("cell".into());
    report.gnss_information = Some(GnssInformation::new(48.5, 7.75));
    let cases = [
        (
            Event::ServiceAvailability(ServiceAvailability::new(true, false)),
            json!({"fsdAvlNotif": {"fsdAVL": true, "nwTransition": false}}),
        ),
        (
            Event::TransportAvailability(TransportAvailability::new(
                true,
                true,
                Some("001-02".into()),
            )),
            json!({"ftdAvlNotif": {"ftdAVL": true, "nwTransition": true, "frmcsDomain": "001-02"}}),
        ),
        (
            Event::FinalAnswer(FinalAnswer::Success(SessionOpened::new(
                session,
                ip("fd00::1"),
                ip("10.0.0.2"),
            ))),
            json!({"openSessionFinalAnswerNotif": {"success": {
                "sessionId": ID,
                "nextHopIPAddress": {"ipv6Addr": "fd00::1"},
                "destApplicationIPAddress": {"ipv4Addr": "10.0.0.2"},
            }}}),
        ),
        (
            Event::FinalAnswer(FinalAnswer::Declined(end.clone())),
            json!({"openSessionFinalAnswerNotif": {"declined": ended}}),
        ),
        (
            Event::SessionClosure(end),
            json!({"sessionClosureNotif": ended}),
        ),
        (
            Event::IncomingSession(IncomingSession::new(
                session,
                "rbc".parse().unwrap(),
                CommunicationCategory::VideoBasic,
            )),
            json!({"incomingSessionNotif": {"sessionId": ID, "remoteId": "rbc", "communicationCategory": {"videoComm": "basic"}}}),
        ),
        (
            Event::UpcomingDeregistration(UpcomingDeregistration::new(2)),
            json!({"upcomingDeregistrationNotif": {"timeToDeregistration": 2}}),
        ),
        (
            Event::LocationReport(report),
            json!({"locReportNotif": {
                "subscriptionId": ID,
                "timeStamp": "1970-01-01T00:00:01.500Z",
                "servingCellId": "cell",
                "gnssInformation": {"latitude": 48.5, "longitude": 7.75},
            }}),
        ),
    ];
    for (event, wire) in cases {
        assert_eq!(json!(event), wire);
        assert_eq!(read::<Event>(wire), event);
    }
}

#[test]
fn unknown_events_and_causes_are_kept() {
    for wire in [
        json!({"weatherNotif": {"rain": true}}),
        json!({"openSessionFinalAnswerNotif": {"forwarded": {}}}),
    ] {
        let event: Event = read(wire.clone());
        assert!(matches!(event, Event::Unknown { .. }));
        assert_eq!(json!(event), wire);
    }
    let closure = json!({"sessionClosureNotif": {"sessionId": ID, "cause": "FLOOD", "depth": 3}});
    let expected = SessionEnd::new(
        ID.parse().unwrap(),
        SessionCause::Unknown("FLOOD".into()),
        "",
    );
    assert_eq!(read::<Event>(closure), Event::SessionClosure(expected));
}

#[test]
fn text_ids_are_bounded_and_printable() {
    for text in ["", "a\r\nb", &"é".repeat(257)] {
        assert!(text.parse::<Alias>().is_err());
        assert!(Alias::lossy(text).as_str().parse::<Alias>().is_ok());
    }
    let widest = "é".repeat(256);
    assert_eq!(widest.parse::<Alias>().unwrap().as_str(), widest);
}

#[test]
fn password_is_in_no_debug_output_or_error() {
    let request = LoginRequest::new("driver".parse().unwrap(), "314159");
    assert_eq!(
        json!(request),
        json!({"mcId": "driver", "password": "314159"})
    );
    assert!(!format!("{request:?}").contains("314159"));
    assert!(
        !refusal::<LoginRequest>(json!({"mcId": "driver", "password": 314159})).contains("314159")
    );
}

#[test]
fn client_names_the_setting_that_it_cannot_use() {
    let problem = |url| Client::new(url, b"", b"", b"").unwrap_err().to_string();
    assert!(problem("http://gateway").contains("URL"));
    assert!(problem("https://gateway/obapp").contains("URL"));
    assert!(problem("https://[::1]:8443").contains("CA"));
}
