use proptest::collection::vec;
use proptest::prelude::*;

use super::message::Malformed;
use super::*;
use crate::tests::script::{request, seeded, text};

fn frames(framer: &mut Framer) -> Vec<String> {
    let frames = std::iter::from_fn(|| framer.next_frame().unwrap());
    let describe = |frame| match frame {
        Frame::Message(message) => Some(text(&message)),
        Frame::TooLarge(_) => Some("too large".into()),
        Frame::Skipped(_) => Some("skipped".into()),
        Frame::Pong => None,
    };
    frames.filter_map(describe).collect()
}

#[test]
fn compact_folded_and_oddly_encoded_headers_are_read() {
    let bytes = b"\r\nSIP/2.0 499\nV : SIP/2.0/UDP a ; Branch = z1 , SIP/2.0/UDP b;branch=z2\r\n\
        f:\r\n \"M\xfcller; \\\"tag=x\" <sip:a@b;tag=inner>\r\n\t;tag=outer\r\nno colon\r\n\
        cseq:  007   INVITE\r\nl: 2\r\n\r\nbody";
    let message = Message::parse(bytes).unwrap();
    assert_eq!(
        (message.status(), message.cseq()),
        (Some(499), Some((7, "INVITE")))
    );
    assert_eq!(
        (message.branch(), message.tag("From")),
        (Some("z1"), Some("outer"))
    );
    assert_eq!(
        header::uri(message.headers.get("FROM").unwrap()),
        Some("sip:a@b;tag=inner")
    );
    assert_eq!(message.body, b"bo");
}

#[test]
fn malformed_messages_are_refused_with_their_fault() {
    for (text, fault) in [
        ("BYE sip:a SIP/2.0\r\nl: 0\r\n", Malformed::Unterminated),
        ("BYE sip:a SIP/2.0\r\nl: 5\r\n\r\nabc", Malformed::Truncated),
        (
            "BYE sip:a SIP/2.0\r\nl: -1\r\n\r\n",
            Malformed::ContentLength,
        ),
        (
            "BYE sip:a SIP/2.0\r\nl: 0\r\nContent-Length: 1\r\n\r\na",
            Malformed::ContentLength,
        ),
        ("GET / HTTP/1.1\r\n\r\n", Malformed::StartLine),
        ("SIP/2.0 99 Low\r\n\r\n", Malformed::StartLine),
    ] {
        assert_eq!(Message::parse(text.as_bytes()).err(), Some(fault), "{text}");
    }
}

#[test]
fn a_stream_survives_a_bad_message_but_not_an_endless_head() {
    let good = text(&request("OPTIONS", "c", "", ""));
    let mut framer = Framer::default();
    framer.extend(format!("nonsense\r\nl: 3\r\n\r\nabc{good}").as_bytes());
    assert_eq!(frames(&mut framer), ["skipped", &good]);
    framer.extend(&[b'x'; MAX_MESSAGE + 1]);
    assert_eq!(framer.next_frame().err(), Some(Malformed::TooLarge));
}

#[test]
fn a_number_of_seconds_saturates() {
    let read = ["4294967295", "99999999999", "5 (why);duration=1", "soon"].map(header::seconds);
    assert_eq!(read, [Some(u32::MAX), Some(u32::MAX), Some(5), None]);
}

#[test]
fn parts_are_found_inside_parts() {
    let body = "preamble\n--o \nContent-Type: multipart/related;boundary=oo\n\n--oo\ncontent-type: A/B; x=1\n\n--ooze\n--oo--\n--o--\n";
    let message = request("INVITE", "c", "c: Multipart/Mixed;boundary=o", body);
    assert_eq!(multipart::find(&message, "a/b"), Some(&b"--ooze"[..]));
    assert_eq!(multipart::find(&message, "a/c"), None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_stream_reads_the_same_however_it_is_cut(bodies in vec("[a\r\n:é]{0,40}", 1..5), cut in 1..200_usize) {
        let messages: Vec<_> = bodies.iter().map(|body| text(&request("NOTIFY", "c", "", body))).collect();
        let (mut framer, mut read) = (Framer::default(), Vec::new());
        for piece in messages.join("\r\n").as_bytes().chunks(cut) {
            framer.extend(piece);
            read.extend(frames(&mut framer));
        }
        prop_assert_eq!(read, messages);
    }

    #[test]
    fn no_value_adds_a_field_or_an_item(value in "[a\r\n\t\0:;,<>\"\\\\ é\u{2028}]{0,30}") {
        let sent = Message::request("BYE", "sip:a").with("Aa", &value).with("Bb", format!("b;q={};r=1", header::quote(&value)));
        let bytes = sent.to_bytes();
        prop_assert_eq!(bytes.iter().filter(|byte| **byte == b'\n').count(), 5);
        let read = Message::parse(&bytes).unwrap();
        let items: Vec<_> = read.headers.list("Bb").collect();
        prop_assert_eq!(items.len(), 1);
        prop_assert_eq!(header::parameter(items[0], "r"), Some("1"));
        prop_assert_eq!(header::unquote(header::parameter(items[0], "q").unwrap()), header::printable(&value));
    }

    #[test]
    fn parts_come_back_as_they_were_joined(contents in ["[-a\r\né]{1,30}", "[-b\r\n]{1,30}"]) {
        let types = ["x/first", "x/second"];
        let part = |index: usize| (Body { content_type: types[index].into(), content: contents[index].clone() }, None);
        let message = Message::request("PUBLISH", "sip:a").with_body(multipart::join([part(0), part(1)]));
        for (media_type, content) in types.iter().zip(&contents) {
            prop_assert_eq!(multipart::find(&message, media_type), Some(content.as_bytes()));
        }
    }

    #[test]
    fn a_uri_taken_from_any_address_fits_a_request_line(address in "[s:<>\"\\\\;, é\r]{0,16}") {
        if let Some(uri) = header::uri(&address) {
            let read = Message::parse(&Message::request("BYE", uri).to_bytes()).unwrap();
            prop_assert_eq!(read.uri(), uri);
        }
    }
}
