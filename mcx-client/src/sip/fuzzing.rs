//! The checks of the fuzz targets `sip` and `multipart`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use super::{Body, Channel, Credentials, Dialog, Flow, Frame, Framer, Message};
use crate::observe::Tap;
use crate::{Observation, Observer, Transport};

/// A stream reads the same however it is cut, and no message makes the client write a broken one.
pub fn sip(received: &[u8]) {
    let whole = messages(received, usize::MAX);
    assert!(whole == messages(received, 1 + received.len() % 61));

    let Ok(message) = Message::parse(received) else {
        return;
    };
    assert!(!message.summary().contains(char::is_control));
    is_well_formed(&Message::response(&message, 200, "tag"));

    let mut subscription = Dialog::new("sip:a@b", "sip:c@d", "sip:d", Vec::new());
    let mut answered = Dialog::answered(&subscription.request("INVITE"), &message);
    answered.keep_route_of(&message);
    subscription.notified(&message);
    let mut credentials = Credentials::new("user".into(), "password".into());
    credentials.challenged(&message, &mut Vec::new());
    for dialog in [
        Some(subscription),
        Some(answered),
        Dialog::offered(&message),
    ] {
        if let Some(mut request) = dialog.map(|dialog| dialog.request("BYE").message) {
            credentials.sign(&mut request);
            is_well_formed(&request);
        }
    }
    is_recorded_within_bounds(&message);
}

/// The first line is the Content-Type. Whatever the parts hold comes back when they are joined anew.
pub fn multipart(received: &[u8]) {
    let mut lines = received.splitn(2, |byte| *byte == b'\n');
    let content_type = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let mut message = Message::request("INVITE", "sip:a").with("Content-Type", content_type);
    message.body = lines.next().unwrap_or_default().to_vec();
    if let Some(found) = super::multipart::find(&message, "application/sdp") {
        assert!(!found.is_empty() && found.len() <= message.body.len());
    }
    is_recorded_within_bounds(&message);

    let parts = super::multipart::split(&message.headers, &message.body).unwrap_or_default();
    assert!(parts.iter().map(|(_, part)| part.len()).sum::<usize>() <= message.body.len());
    let texts = parts.iter().map(|(_, part)| String::from_utf8_lossy(part));
    let texts: Vec<_> = texts.chain([String::from_utf8_lossy(received)]).collect();
    let joined = super::multipart::join(texts.iter().map(|text| {
        let (content_type, content) = ("text/plain".into(), text.to_string());
        let body = Body {
            content_type,
            content,
        };
        (body, None)
    }));
    let message = Message::request("INVITE", "sip:a").with_body(joined);
    let parts = super::multipart::split(&message.headers, &message.body).unwrap();
    let read = parts.iter().map(|(_, part)| *part);
    assert!(read.eq(texts.iter().map(|text| text.as_bytes())));
}

/// The flight recorder's copy is small, and is a message.
pub fn is_recorded_within_bounds(message: &Message) {
    let observer = Observer::new(|observation| {
        if let Observation::Sip { text, summary, .. } = observation {
            assert!(text.len() <= 12 * 1024 && !summary.contains(char::is_control));
        }
    });
    let end = ([192, 0, 2, 1], 5060).into();
    let flow = Flow {
        transport: Transport::Tcp,
        local: end,
        remote: end,
        mtu: None,
    };
    let passwords = ["password".into(), "".into()];
    Tap::new(observer, passwords).message(false, flow, Channel::Stream, message);
}

fn messages(stream: &[u8], size: usize) -> Vec<Message> {
    let (mut framer, mut messages) = (Framer::default(), Vec::new());
    for piece in stream.chunks(size) {
        framer.extend(piece);
        loop {
            match framer.next_frame() {
                Ok(Some(Frame::Message(message))) => messages.push(message),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return messages,
            }
        }
    }
    messages
}

fn is_well_formed(message: &Message) {
    let bytes = message.to_bytes();
    let read = Message::parse(&bytes).unwrap();
    assert_eq!(read.start, message.start);
    // One more for Content-Length; then the first line and the empty one.
    let fields = message.headers.iter().count() + 1;
    assert_eq!(read.headers.iter().count(), fields);
    for end in [b'\r', b'\n'] {
        let lines = bytes.iter().filter(|byte| **byte == end);
        assert_eq!(lines.count(), fields + 2);
    }
}

#[test]
fn damaged_messages() {
    frmcs_mutations::run("sip", sip).unwrap();
}

#[test]
fn damaged_parts() {
    frmcs_mutations::run("multipart", multipart).unwrap();
}
