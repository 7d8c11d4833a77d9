use super::body::Parts;
use super::digest::hash;
use super::header::{self, Uri};
use super::message::Message;
use super::sdp::Tunnel;
use super::transport::{Frame, take_frame};
use crate::domain::Algorithm;

const SDP: &str = "v=0\r\no=- 1 1 IN IP6 fd00::1\r\ns=-\r\nc=IN IP6 fd00::1\r\nt=0 0\r\n\
                   m=application 4000 udp MCDATA\r\na=fmtp:MCDATA mcdata-ipconn-s-port=4001\r\n";

fn parse(text: &str) -> anyhow::Result<Option<Message>> {
    Ok(Message::parse(text.as_bytes(), false)?.map(|(message, _)| message))
}

#[test]
fn reads_compact_folded_and_listed_headers() {
    let text =
        "BYE sip:a@b SIP/2.0\r\nm: \"x, y\" <sip:a,b@c>;q=1,\r\n <sip:d@e>\r\nL : 2\r\n\r\nhi";
    let message = parse(text).unwrap().unwrap();
    let contacts: Vec<_> = message.list("contact").map(header::uri_of).collect();
    assert_eq!(contacts, ["sip:a,b@c", "sip:d@e"]);
    assert_eq!(message.body, "hi");
}

#[test]
fn names_what_is_wrong_with_a_message() {
    for (text, why) in [
        ("GET / HTTP/1.1\r\nl: 0\r\n\r\n", "neither"),
        ("SIP/2.0 99 Low\r\nl: 0\r\n\r\n", "status code"),
        (
            "SIP/2.0 200 OK\r\na: b\r\n\r\n",
            "Content-Length is missing",
        ),
        ("SIP/2.0 200 OK\r\nl: -1\r\n\r\n", "not a number"),
        (
            "SIP/2.0 200 OK\r\nl: 18446744073709551615\r\n\r\n",
            "64 KiB",
        ),
        ("SIP/2.0 200 OK\r\na: b\nl: 0\r\n\r\n", "CRLF"),
        ("SIP/2.0 200 OK\r\nno colon\r\n\r\n", "colon"),
        (&"x".repeat(70_000), "64 KiB"),
    ] {
        let error = parse(text).err().unwrap().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn frames_a_stream_that_arrives_byte_by_byte() {
    let message = "SIP/2.0 200 OK\r\nl: 4\r\n\r\n\r\n\r\n";
    let (mut buffer, mut frames) = (Vec::new(), Vec::new());
    for byte in format!("{message}\r\n\r\n\r\n{message}").bytes() {
        buffer.push(byte);
        let frame = take_frame(&mut buffer).unwrap();
        frames.extend(frame.map(|frame| matches!(frame, Frame::Ping)));
    }
    assert_eq!(frames, [false, true, false]);
    assert!(buffer.is_empty());
}

#[test]
fn the_log_line_has_no_credentials_or_body() {
    let message = Message::request("PUBLISH", "sip:a@b")
        .with("Call-ID", "7")
        .with("Authorization", "secret")
        .with_body("text/plain", "secret");
    assert_eq!(message.to_string(), "PUBLISH sip:a@b | Call-ID: 7");
}

#[test]
fn uris_compare_by_identity_and_keep_any_text() {
    let uri: Uri = "sip:%61b@HOME.example:5060;transport=tcp".parse().unwrap();
    assert_eq!(uri, Uri::new("ab", "home.example"));
    let odd = Uri::new("Zü<g>&\"@;\r\n", "home.example");
    assert_eq!(odd.to_string().parse::<Uri>().unwrap(), odd);
    assert!("sip:a@[fd00::1]:5060".parse::<Uri>().is_ok());
    for bad in [
        "tel:1",
        "sip:a b@c",
        "sip:ü@c",
        "sip:%6@c",
        "sip:a@",
        "sip:a@fd00::1",
    ] {
        assert!(bad.parse::<Uri>().is_err(), "{bad}");
    }
}

#[test]
fn multipart_needs_its_closing_boundary() {
    let mut message = Message::response(200).with_parts(&[("a/b", "one\r\n"), ("c/d", "two")]);
    let parts = Parts::of(&message).unwrap();
    assert_eq!(parts.find("A/B").unwrap().text, "one\r\n");
    assert_eq!(parts.find("c/d").unwrap().text, "two");
    message.body.truncate(message.body.len() - 4);
    assert!(Parts::of(&message).is_err());
}

#[test]
fn reads_an_ipcon_description_strictly() {
    let tunnel = Tunnel::parse(SDP).unwrap();
    assert_eq!(tunnel.address.to_string(), "[fd00::1]:4000");
    assert_eq!(tunnel.source_port, 4001);
    for (right, wrong) in [
        ("c=IN IP6", "c=IN IP4"),
        ("c=IN IP6 fd00::1", "c=IN IP6 ::"),
        ("udp MCDATA", "RTP/AVP 8"),
        ("4000", "0"),
        ("a=fmtp", "a=other"),
        ("t=0 0\r\n", ""),
    ] {
        assert!(
            Tunnel::parse(&SDP.replace(right, wrong)).is_err(),
            "{wrong}"
        );
    }
}

#[test]
fn digests_match_the_example_in_rfc_7616() {
    let response = |algorithm| {
        let secret = hash(
            algorithm,
            &["Mufasa", "http-auth@example.org", "Circle of Life"],
        );
        let target = hash(algorithm, &["GET", "/dir/index.html"]);
        let nonce = "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v";
        let cnonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
        hash(
            algorithm,
            &[&secret, nonce, "00000001", cnonce, "auth", &target],
        )
    };
    assert_eq!(response(Algorithm::Md5), "8ca523f5e9506fed4657c9700eebdbec");
    assert_eq!(
        response(Algorithm::Sha256),
        "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"
    );
}
