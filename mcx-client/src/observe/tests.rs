use std::sync::Mutex;

use ::http::StatusCode;
use proptest::prelude::*;

use super::*;
use crate::sip::{Channel, Flow, Message};

const INFO: &str = "application/vnd.3gpp.mcdata-info+xml";

#[test]
fn a_sip_message_keeps_its_story_and_none_of_its_secrets() {
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n\
         v=0\r\nk=clear:SECRET\r\nm=application 61000 udp MCDATA\r\na=crypto:1 inline:SECRET\r\n\
         --b\r\nContent-Type: {INFO}\r\nX-Part: SECRET\r\n\r\n\
         <m:mcdatainfo xmlns:m='urn:x' key='SECRET'><!-- SECRET -->\
         <m:mcdata-access-token><m:mcdataString><![CDATA[SECRET]]></m:mcdataString>\
         </m:mcdata-access-token><unforeseen>SECRET</unforeseen>\
         <m:mcdata-request-uri><m:mcdataURI>sip:rbc@home</m:mcdataURI></m:mcdata-request-uri>\
         <application-data>{{\"a\":{{\"id\":\"12345678SECRET\",\"leg\":2,\"pin\":[\"SECRET\"]}}}}\
         </application-data></m:mcdatainfo>\r\n\
         --b\r\nContent-Type: application/json\r\n\r\n{{\"token\":\"SECRET\"}}\r\n\
         --b\r\nContent-Type: {INFO}\r\n\r\n<broken>SECRET\r\n--b--\r\n"
    );
    let seen = observe(&[&format!(
        "INVITE sip:u:SECRET@home SIP/2.0\r\ni: abc\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:u:SECRET@[fd00::1]:5060?Cookie=SECRET>;expires=5\r\n\
         authorization: Digest username=\"u\", nonce=\"SECRET\",\r\n response=\"SECRET\"\r\n\
         Proxy-Authorization: Bearer SECRET\r\nX-Vendor: SECRET\r\n\
         c: multipart/mixed;boundary=b\r\n\r\n{body}"
    )]);
    let (text, _) = &seen[0];
    assert!(!text.contains("SECRET"), "{text}");
    for kept in [
        "INVITE sip:u@home SIP/2.0",
        "Contact: <sip:u@[fd00::1]:5060>;expires=5",
        "Digest username=\"u\", nonce=\"removed\", response=\"removed\"",
        "X-Removed: Proxy-Authorization, X-Vendor",
        "m=application 61000 udp MCDATA",
        "<mcdataURI>sip:rbc@home</mcdataURI>",
        "\"id\":\"12345678...\",\"leg\":2",
        "18 bytes removed",
    ] {
        assert!(text.contains(kept), "no {kept} in {text}");
    }
    assert!(Message::parse(text.as_bytes()).is_ok());
}

#[test]
fn a_secret_that_a_server_repeats_is_removed() {
    let response = "0123456789abcdef0123456789abcdef";
    let seen = observe(&[&format!(
        "SIP/2.0 403 not hunter2\r\nWarning: 399 s \"101 bad the.token, {response}\"\r\n\r\n"
    )]);
    let expected = "SIP/2.0 403 not removed\r\nWarning: 399 s \"101 bad removed, removed\"\r\n";
    assert!(seen[0].0.starts_with(expected), "{seen:?}");
}

#[test]
fn refreshes_are_routine_until_they_fail() {
    let message = |start: &str, cseq: &str, tag: &str| {
        format!("{start}\r\nCall-ID: a\r\nCSeq: {cseq}\r\nTo: <sip:b@c>{tag}\r\n\r\n")
    };
    let script = [
        (message("INVITE sip:b@c SIP/2.0", "1 INVITE", ""), false),
        (message("SIP/2.0 200 OK", "1 INVITE", ";tag=1"), false),
        (message("ACK sip:b@c SIP/2.0", "1 ACK", ";tag=1"), false),
        (
            message("INVITE sip:b@c SIP/2.0", "2 INVITE", ";tag=1"),
            true,
        ),
        (message("SIP/2.0 200 OK", "2 INVITE", ";tag=1"), true),
        (message("ACK sip:b@c SIP/2.0", "2 ACK", ";tag=1"), true),
        (
            message("UPDATE sip:b@c SIP/2.0", "3 UPDATE", ";tag=1"),
            true,
        ),
        (message("SIP/2.0 481 Gone", "3 UPDATE", ";tag=1"), false),
        (message("BYE sip:b@c SIP/2.0", "2 BYE", ";tag=1"), false),
        (message("SIP/2.0 200 OK", "2 BYE", ";tag=1"), false),
    ];
    let seen = observe(&script.each_ref().map(|(text, _)| text.as_str()));
    let routine: Vec<_> = seen.iter().map(|(_, routine)| *routine).collect();
    assert_eq!(routine, script.map(|(_, routine)| routine));
}

#[test]
fn an_exchange_with_the_idms_keeps_names_and_only_harmless_values() {
    let url = "https://idms.example/login;jsessionid=SECRET/SECRET-0123456789abcdef?tab=SECRET";
    let tokens = br#"{"access_token":"SECRET","expires_in":60,"scope":{"a":"SECRET"}}"#;
    let callback = "https://u:SECRET@app.invalid/back?code=SECRET#SECRET";
    let seen = format!(
        "{:?}",
        [
            http::request(url, Some("grant_type=refresh_token&pass+word=SECRET")),
            http::reply(StatusCode::FOUND, Some(callback), b""),
            http::reply(StatusCode::OK, None, tokens),
            http::reply(StatusCode::OK, None, b"<input value=SECRET>"),
            http::failure(&format!("no answer from {url}"), url),
        ]
    );
    assert!(!seen.contains("SECRET"), "{seen}");
    for kept in [
        "POST https://idms.example/login/removed",
        "grant_type: refresh_token",
        "302 Found to https://app.invalid/back",
        "access_token: removed",
        "expires_in: 60",
    ] {
        assert!(seen.contains(kept), "no {kept} in {seen}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..crate::tests::script::seeded() })]

    #[test]
    fn a_copy_is_small_whatever_was_received(piece in "[ -~é€]{1,30}", times in 1..900_usize) {
        let long = piece.repeat(times);
        let fields = format!("Via: {piece}\r\nWarning: {piece}\r\nX-{piece}: x\r\n").repeat(times);
        let entries = "<entry uri='sip:a@b'/>".repeat(times);
        let seen = observe(&[&format!(
            "SIP/2.0 200 {long}\r\nTo: {long}\r\n{fields}c: {INFO}\r\n\r\n<a>{entries}</a>"
        )]);
        prop_assert!(seen[0].0.len() <= 12 * 1024);
    }
}

/// The text of each copy, and whether it is routine.
fn observe(messages: &[&str]) -> Vec<(String, bool)> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let list = seen.clone();
    let observer = Observer::new(move |observation| {
        if let Observation::Sip { text, routine, .. } = observation {
            list.lock().unwrap().push((text, routine));
        }
    });
    let mut tap = Tap::new(observer, ["hunter2".into(), "".into()]);
    tap.conceal(&"the.token".into());
    let flow = Flow {
        transport: Transport::Tcp,
        local: "[fd00::1]:40000".parse().unwrap(),
        remote: "[fd00::2]:5060".parse().unwrap(),
        mtu: None,
    };
    for text in messages {
        let message = Message::parse(text.as_bytes()).ok().unwrap();
        tap.message(false, flow, Channel::Stream, &message);
    }
    seen.lock().unwrap().clone()
}
