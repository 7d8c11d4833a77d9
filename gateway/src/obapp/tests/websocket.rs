//! What only the WebSocket front end does.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;

use super::rig::{Rig, soon};
use super::stand_in::{SLOW_ALIAS, numbered, session_request};
use super::wire::Socket;
use crate::control::api::Operation;

#[tokio::test]
async fn a_response_precedes_the_events_that_it_caused() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.register("etcs").await;
    for _ in 0..20 {
        socket.call("openSession", json!(session_request())).await;
        assert_eq!(socket.next().await["method"], "openSessionFinalAnswerNotif");
        socket.call("activateAlias", json!({"alias": "a"})).await;
        assert_eq!(socket.next().await["params"]["alias"], "a");
    }
}

#[tokio::test]
async fn a_request_that_waits_for_the_network_holds_up_no_session() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.register("etcs").await;
    socket
        .request("activateAlias", json!({"alias": SLOW_ALIAS}))
        .await;
    socket.call("openSession", json!(session_request())).await;
    assert_eq!(socket.next().await["method"], "openSessionFinalAnswerNotif");
    rig.network.add_permits(1);
    assert_eq!(socket.next().await["id"], "activateAlias");
    assert_eq!(socket.next().await["method"], "aliasNotif");
}

#[tokio::test]
async fn waiting_requests_are_limited() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.register("etcs").await;
    for _ in 0..33 {
        socket
            .request("activateAlias", json!({"alias": SLOW_ALIAS}))
            .await;
    }
    assert_eq!(socket.next().await["error"]["code"], 429);
    rig.network.add_permits(32);
    for _ in 0..64 {
        assert_eq!(socket.next().await["error"], Value::Null);
    }
}

#[tokio::test]
async fn malformed_messages_get_an_error_and_the_binding_lives_on() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    assert_eq!(
        socket.call("listSessions", json!({})).await["error"]["code"],
        401
    );
    socket.register("etcs").await;
    let request = |rest: &str| Message::text(format!(r#"{{"jsonrpc": "2.0", "id": 7, {rest}}}"#));
    let cases = [
        (Message::text("{"), None, 400, "not JSON"),
        (Message::text("[]"), None, 400, "not an object"),
        (Message::text("[".repeat(33)), None, 400, "limit of 32"),
        (Message::binary("{}"), None, 400, "text frames"),
        (Message::text("{}"), None, 400, "jsonrpc"),
        (Message::text(r#"{"id": []}"#), None, 400, "id: give"),
        (request(r#""method": 1"#), Some(7), 400, "method: give"),
        (
            request(r#""method": "fly""#),
            Some(7),
            404,
            "no such method",
        ),
        (
            request(r#""method": "logIn", "params": ["driver", "hunter-2"]"#),
            Some(7),
            400,
            "params: give",
        ),
        (
            request(r#""method": "closeSession""#),
            Some(7),
            400,
            "sessionId: give",
        ),
        (
            request(r#""method": "register", "params": {}"#),
            Some(7),
            400,
            "appCategory",
        ),
    ];
    for (message, id, code, detail) in cases {
        socket.send(message).await;
        let response = socket.next().await;
        assert_eq!(
            (&response["id"], &response["error"]["code"]),
            (&json!(id), &json!(code)),
            "{response}"
        );
        assert!(
            response["error"]["data"]["detail"]
                .as_str()
                .unwrap()
                .contains(detail),
            "{response}"
        );
        assert!(!response.to_string().contains("hunter-2"));
    }
    assert!(matches!(rig.seen.borrow()[..], [Operation::OpenStream(_)]));
    assert!(socket.call("listSessions", Value::Null).await["result"].is_array());
}

#[tokio::test]
async fn a_request_without_an_id_is_carried_out_in_silence() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.register("etcs").await;
    socket
        .send(r#"{"jsonrpc": "2.0", "method": "unsubscribe", "params": {"channel": "location"}}"#)
        .await;
    socket.send(Message::Ping("there?".into())).await;
    assert_eq!(socket.next().await, "pong");
    assert_eq!(rig.last_seen(), Operation::Unsubscribe(None));
}

#[tokio::test]
async fn broken_frames_close_the_connection_with_their_code() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.send(" ".repeat(65534) + "{}").await;
    assert_eq!(socket.next().await["error"]["code"], 400);
    socket.send(" ".repeat(65535) + "{}").await;
    assert_eq!(socket.next().await["error"]["code"], 413);
    assert_eq!(socket.next().await["closed"], 1009);

    let (not_utf8, unmasked) = (&b"\x81\x81\0\0\0\0\xff"[..], &b"\x81\x01a"[..]);
    for (frame, code) in [(not_utf8, 1007), (unmasked, 1002)] {
        let mut socket = Socket::connect(&rig, "etcs").await;
        socket.0.get_mut().write_all(frame).await.unwrap();
        assert_eq!(socket.next().await["closed"], code);
    }
}

#[tokio::test]
async fn connection_outlives_its_own_deregistration_but_not_the_gateways() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.register("etcs").await;
    socket.call("deregister", json!({})).await;
    assert_eq!(
        socket.call("listSessions", json!({})).await["error"]["code"],
        401
    );
    let id = socket.register("etcs").await;
    rig.push(id, [numbered(0)]);
    rig.streams.close(id);
    assert_eq!(socket.next().await["method"], "upcomingDeregistrationNotif");
    assert_eq!(socket.next().await["closed"], 1000);
}

#[tokio::test]
async fn a_close_frame_is_echoed() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    socket.send(Message::Close(None)).await;
    assert_eq!(socket.next().await, json!({"closed": null}));
}

#[tokio::test]
async fn shutdown_closes_a_connection_that_never_registered() {
    let rig = Rig::new();
    let mut socket = Socket::connect(&rig, "etcs").await;
    soon(rig.server.shutdown(Duration::from_secs(600))).await;
    assert_eq!(socket.next().await["closed"], 1001);
}
