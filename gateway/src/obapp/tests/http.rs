//! What only the HTTP front end does.

use std::time::Duration;

use axum::body::Body;
use obapp_api::Transport;
use serde_json::{Value, json};

use super::rig::{Cable, Fault, Rig, bind, soon};
use super::stand_in::{numbered, session_id};
use super::wire::{Http, outcome, read_until, text};
use crate::control::api::Operation;

const REGISTER: &str = "POST /obapp/v1.0/registrations";

#[tokio::test]
async fn malformed_requests_name_the_field_and_reach_nobody() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let id = http.register("etcs").await;
    let open = format!("POST /obapp/v1.0/sessions/{id}");
    let answer = format!("PUT /obapp/v1.0/sessions/{id}/{}", session_id());
    let subscribe = format!("POST /obapp/v1.0/notifications/{id}/channels/location");
    let log_in = format!("POST /obapp/ext/v1/login/{id}");
    let session = |field: &str, value: Value| {
        let mut body = json!({"localAppIPAddress": "::1", "communicationCategory": "basic", "recipient": {"remoteId": "a"}});
        body[field] = value;
        body.to_string()
    };
    let cases: &[(&str, &str, u16, &str)] = &[
        (REGISTER, "", 400, "not JSON"),
        (REGISTER, r#"{"staticId": "#, 400, "line 1 column"),
        (REGISTER, r#"["etcs", "etcs"]"#, 400, "not an object"),
        (
            REGISTER,
            r#"{"appCategory": "etcs"}"#,
            400,
            "`staticId`: add it",
        ),
        (
            REGISTER,
            r#"{"appCategory": "etcs", "staticId": 7}"#,
            400,
            "staticId: invalid type",
        ),
        (
            REGISTER,
            r#"{"appCategory": "a\nb", "staticId": "a"}"#,
            400,
            "appCategory: remove",
        ),
        (
            REGISTER,
            r#"{"couplingMode": "snug"}"#,
            400,
            "couplingMode: use one of: loose, tight",
        ),
        (
            REGISTER,
            r#"{"appCategory": "a", "staticId": "a", "supportedVersionsList": ["9"]}"#,
            400,
            "only 1.0",
        ),
        (
            &open,
            &session("localAppIPAddress", json!({"ipv6Addr": "10.0.0.1"})),
            400,
            "localAppIPAddress: give",
        ),
        (
            &open,
            &session("communicationCategory", json!({"dataComm": "x"})),
            400,
            "communicationCategory: use",
        ),
        (
            &open,
            &session("communicationCategory", Value::Null),
            400,
            "communicationCategory is missing",
        ),
        (
            &open,
            &session("recipient", json!(["a"])),
            400,
            "recipient: invalid type",
        ),
        (
            &open,
            &session("recipient", json!({"remoteId": ""})),
            400,
            "remoteId: use from 1 to 256",
        ),
        (
            &open,
            &session("recipientsList", json!([])),
            400,
            "recipientsList: give only one",
        ),
        (
            &answer,
            r#"{"appResponse": "accepted"}"#,
            400,
            "localAppIPAddress is missing",
        ),
        (&subscribe, "{}", 400, "give period, distance or cellChange"),
        (&subscribe, r#"{"period": 0}"#, 400, "period: give a whole"),
        (
            &subscribe,
            r#"{"period": 1.5}"#,
            400,
            "period: give a whole",
        ),
        (
            &log_in,
            r#"{"mcId": "driver", "password": 31415926535}"#,
            400,
            "password: give a string",
        ),
        (
            &log_in,
            r#"{"mcId": "driver", "password": "31415926535"#,
            400,
            "not JSON",
        ),
        (&log_in, r#""31415926535""#, 400, "not an object"),
        (
            &format!("GET /obapp/ext/v1/directory/{id}/users"),
            "",
            400,
            "alias: give it",
        ),
        (
            &format!("DELETE /obapp/ext/v1/aliases/{id}/%ff"),
            "",
            400,
            "UTF-8",
        ),
        (
            &format!("GET /obapp/v1.0/sessions/{id}/7"),
            "",
            404,
            "sessionId: use the UUID",
        ),
        (
            &format!("DELETE /obapp/v1.0/notifications/{id}/channels/x"),
            "",
            404,
            "`location`",
        ),
        ("GET /obapp/v1.0/sessions/7", "", 401, "register"),
        ("GET /obapp/v1.0/ws", "", 400, "HTTP/1.1"),
        ("GET /obapp/v2.0/keepalive", "", 404, "/obapp/openapi.json"),
        ("PATCH /obapp/v1.0/registrations", "", 405, "Allow"),
    ];
    for &(line, body, status, detail) in cases {
        let (got, error) = http.ask(line, body.to_owned()).await;
        assert_eq!(got, status, "{line} {body}: {error}");
        assert!(
            error["detail"].as_str().unwrap().contains(detail),
            "{line} {body}: {error}"
        );
        assert_eq!(error["resource"], line.split_once(' ').unwrap().1);
        assert!(!error.to_string().contains("31415926535"));
    }
    assert_eq!(*rig.seen.borrow(), []);
    let log = rig.log.borrow();
    assert!(log.contains("password: give a string") && !log.contains("31415926535"));
}

#[tokio::test]
async fn wrong_method_lists_the_right_ones() {
    let rig = Rig::new();
    let response = Http::connect(&rig, "etcs")
        .await
        .send("HEAD /obapp/v1.0/registrations", None, "")
        .await;
    assert_eq!(response.headers()["allow"], "POST");
    assert_eq!(outcome(response).await, (405, Value::Null));
}

#[tokio::test]
async fn size_and_nesting_limits_are_exact() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let with = |extra: String| {
        format!(r#"{{"appCategory": "etcs", "staticId": "etcs", "extra": {extra}}}"#)
    };
    let sized = |size: usize| with("0".to_owned() + &" ".repeat(size - with("0".into()).len()));
    let nested = |depth: usize| with("[".repeat(depth - 1) + &"]".repeat(depth - 1));
    for (body, status, detail) in [
        (sized(65536), 201, ""),
        (sized(65537), 413, "64 KiB"),
        (sized(2_000_000), 413, "64 KiB"),
        (nested(32), 201, ""),
        (nested(33), 400, "limit of 32"),
        (nested(30_000), 400, "limit of 32"),
    ] {
        let (got, answer) = http.ask(REGISTER, body).await;
        assert!(
            got == status && answer.to_string().contains(detail),
            "{got} {answer}"
        );
    }
}

#[tokio::test]
async fn a_body_that_never_ends_gets_408() {
    let rig = Rig::with(|settings| settings.limits.body_time = Duration::from_millis(50));
    let endless = Body::from_stream(futures_util::stream::pending::<std::io::Result<String>>());
    let (status, _) = Http::connect(&rig, "etcs")
        .await
        .ask(REGISTER, endless)
        .await;
    assert_eq!(status, 408);
}

#[tokio::test]
async fn the_body_cannot_redirect_a_request() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let id = http.register("etcs").await;
    let body = json!({"appResponse": "rejected", "dynamicId": session_id(), "sessionId": id});
    let line = format!("PUT /obapp/v1.0/sessions/{id}/{}", session_id());
    assert_eq!(http.ask(&line, body.to_string()).await, (204, Value::Null));
    assert!(
        matches!(rig.last_seen(), Operation::AnswerSession(session, _) if session == session_id())
    );
}

#[tokio::test]
async fn stream_has_ids_names_and_keep_alive_comments() {
    let rig = Rig::with(|settings| settings.limits.ping_interval = Duration::from_secs(2));
    let mut http = Http::connect(&rig, "etcs").await;
    let id = http.register("etcs").await;
    let mut stream = http.events(id, None).await;
    assert_eq!(stream.headers()["content-type"], "text/event-stream");
    assert_eq!(
        read_until(&mut stream, "alive\n\n").await,
        "id: 1\nevent: fsdAvlNotif\ndata: {\"fsdAvlNotif\":{\"fsdAVL\":true,\"nwTransition\":false}}\n\n: keep-alive\n\n"
    );
}

#[tokio::test]
async fn a_new_stream_replaces_the_old_and_resumes_where_it_is_told() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let id = http.register("etcs").await;
    rig.push(id, (2..=4).map(numbered));
    let mut first = http.events(id, None).await;
    read_until(&mut first, "id: 4\n").await;
    let second = http.events(id, Some("2")).await;
    assert!(!text(first).await.contains("id:"));
    rig.streams.close(id);
    let text = text(second).await;
    assert_eq!(
        text.lines()
            .filter(|line| line.starts_with("id:"))
            .collect::<Vec<_>>(),
        ["id: 3", "id: 4"]
    );
}

#[tokio::test]
async fn failed_attempts_leave_the_stream_alone() {
    let rig = Rig::new();
    let (mut http, mut stranger) = (
        Http::connect(&rig, "etcs").await,
        Http::connect(&rig, "tcms").await,
    );
    let id = http.register("etcs").await;
    let mut stream = http.events(id, None).await;
    for last_event in ["99", "-1", "x"] {
        assert_eq!(http.events(id, Some(last_event)).await.status(), 400);
    }
    for last_event in [None, Some("0"), Some("99")] {
        assert_eq!(stranger.events(id, last_event).await.status(), 403);
    }
    let head = http
        .send(
            &format!("HEAD /obapp/v1.0/notifications/{id}/events"),
            None,
            "",
        )
        .await;
    assert_eq!(head.status(), 200);
    rig.push(id, [numbered(2)]);
    read_until(&mut stream, "id: 2\n").await;
}

#[tokio::test]
async fn resuming_from_a_forgotten_event_ends_the_binding() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let id = http.register("etcs").await;
    let mut stream = http.events(id, None).await;
    read_until(&mut stream, "id: 1\n").await;
    rig.push(id, (0..1024).map(numbered));
    assert_eq!(http.events(id, Some("0")).await.status(), 401);
    assert!(rig.seen.borrow().contains(&Operation::StreamOverflowed));
}

#[tokio::test]
async fn client_loses_no_event_that_was_on_a_broken_connection() {
    let rig = Rig::new();
    let cable = Cable::to(rig.address).await;
    let client = rig
        .pki
        .client(cable.address, "etcs")
        .with_transport(Transport::Http2);
    let (app, mut events) = bind(&client, "etcs").await;
    for round in 0..3 {
        let numbers = round * 100..(round + 1) * 100;
        cable.set(Fault::Silent);
        rig.push(app.dynamic_id(), numbers.clone().map(numbered));
        // While another application binds, the server writes the events into the void.
        rig.bind("ato", Transport::Http2).await;
        cable.set(Fault::Cut);
        for number in numbers {
            assert_eq!(soon(events.next()).await, Ok(numbered(number)));
        }
    }
    app.keepalive().await.unwrap();
}
