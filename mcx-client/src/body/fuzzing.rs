//! The checks of the fuzz targets `sdp` and `xml`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use super::info::Info;
use super::presence::{self, Presence};
use super::{MAX_NESTING, application_data, sdp, xml};
use crate::sip::fuzzing::is_recorded_within_bounds;
use crate::sip::{Message, header};
use crate::{ClientId, McdataId};

/// An accepted offer names a place to which packets can go, and gets an answer of the same layout.
pub fn sdp(received: &[u8]) {
    let message = carrying(sdp::MEDIA_TYPE, received);
    is_recorded_within_bounds(&message);
    let Ok(Some(offer)) = sdp::Remote::read(&message) else {
        return;
    };
    let peer = offer.peer.address;
    assert!(!peer.ip().is_unspecified() && !peer.ip().is_multicast());
    assert!(peer.port() != 0 && offer.peer.source_port != 0);

    let here = ([192, 0, 2, 1], 61000).into();
    let answer = sdp::Local::new(here, offer.layout.clone()).body().content;
    assert!(!answer.replace("\r\n", "").contains(char::is_control));
    let read = sdp::Remote::read(&carrying(sdp::MEDIA_TYPE, answer.as_bytes()));
    let read = read.unwrap().unwrap();
    assert_eq!((read.peer.address, read.layout), (here, offer.layout));
}

/// No document nests past the limit, and what is read from one stays text when it is sent on.
pub fn xml(received: &[u8]) {
    if let Ok(document) = xml::parse_any(received) {
        for node in document.descendants().filter(|node| node.is_element()) {
            // The document itself is an ancestor too.
            assert!(node.ancestors().count() <= MAX_NESTING + 1);
        }
    }

    let message = carrying("application/vnd.3gpp.mcdata-info+xml", received);
    is_recorded_within_bounds(&message);
    if let Ok(info) = Info::read(&message) {
        let users = [&info.request_uri, &info.calling_user, &info.called_party];
        assert!((users.into_iter().flatten()).all(|user| header::is_uri(user.as_str())));
        json_arrives_unchanged(&info.application_data.unwrap_or_default());
    }

    let client: ClientId = "urn:uuid:00000000-0000-4000-8000-000000000001"
        .parse()
        .unwrap();
    if let Ok(Some(read)) = Presence::read(&carrying(presence::MEDIA_TYPE, received), client) {
        let user = McdataId::from_parts("user", "home.example").unwrap();
        let sent = presence::publication(&user, client, &read.aliases, false, "id");
        let message = carrying(presence::MEDIA_TYPE, sent.content.as_bytes());
        let again = Presence::read(&message, client).unwrap().unwrap();
        assert_eq!(again.aliases, read.aliases);
    }
}

fn json_arrives_unchanged(text: &str) {
    use application_data::{read_addresses, read_link_mtu, read_mark, write_answer, write_offer};

    let (addresses, mark) = (read_addresses(text), read_mark(text));
    let mtu = read_link_mtu(text);
    assert_eq!(read_addresses(&write_answer(&addresses, mtu)), addresses);
    let offer = write_offer(mark.as_ref(), mtu).unwrap_or_default();
    assert_eq!(read_mark(&offer), mark);
}

fn carrying(media_type: &str, body: &[u8]) -> Message {
    let mut message = Message::request("NOTIFY", "sip:a").with("Content-Type", media_type);
    message.body = body.to_vec();
    message
}

#[test]
fn damaged_descriptions() {
    frmcs_mutations::run("sdp", sdp).unwrap();
}

#[test]
fn damaged_documents() {
    frmcs_mutations::run("xml", xml).unwrap();
}
