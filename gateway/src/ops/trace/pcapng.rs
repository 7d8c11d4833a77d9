//! A recording as pcapng. Each packet is one of Wireshark's "exported PDUs": a message with the
//! name of its dissector and its addresses, so that no TCP or TLS has to be made up around it.

use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;

use crate::recorder::{Entry, Kind};

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const LINKTYPE_WIRESHARK_UPPER_PDU: u32 = 252;
const COMMENT: u16 = 1;
const END: u16 = 0;

// Wireshark's wsutil/exported_pdu_tlvs.h. Each destination's tag follows its source's.
const DISSECTOR: u16 = 12;
const IPV4_SOURCE: u16 = 20;
const IPV6_SOURCE: u16 = 22;
const PORT_TYPE: u16 = 24;
const SOURCE_PORT: u16 = 25;
const TCP: u32 = 2;
const UDP: u32 = 3;
/// A facility and a severity of syslog.
const USER_INFO: &str = "<14>";

/// Big-endian throughout: the file may choose, and the tags must be.
pub fn encode(entries: &[(Timestamp, Entry)]) -> Vec<u8> {
    // Version 1.0, a section of unknown length, and packets of any length.
    let mut file = block(SECTION_HEADER, &[BYTE_ORDER_MAGIC, 1 << 16, !0, !0], &[]);
    let link = [LINKTYPE_WIRESHARK_UPPER_PDU << 16, 0];
    file.extend(block(INTERFACE_DESCRIPTION, &link, &[]));
    for (time, entry) in entries {
        let mut data = pdu(entry);
        let (length, micros) = (data.len() as u32, time.as_microsecond().max(0));
        let head = [0, (micros >> 32) as u32, micros as u32, length, length];
        pad(&mut data);
        if !matches!(entry.kind, Kind::Sip { .. }) && !entry.text.is_empty() {
            put(&mut data, COMMENT, entry.text.as_bytes());
            put(&mut data, END, &[]);
        }
        file.extend(block(ENHANCED_PACKET, &head, &data));
    }
    file
}

fn pdu(entry: &Entry) -> Vec<u8> {
    let mut pdu = Vec::new();
    let content = if let Kind::Sip { local, remote, udp } = entry.kind {
        put_text(&mut pdu, DISSECTOR, "sip");
        put(
            &mut pdu,
            PORT_TYPE,
            &if udp { UDP } else { TCP }.to_be_bytes(),
        );
        let (source, destination) = match entry.sent {
            true => (local, remote),
            false => (remote, local),
        };
        put_end(&mut pdu, 0, source);
        put_end(&mut pdu, 1, destination);
        entry.text.clone()
    } else {
        // Of the dissectors for plain text, this one shows it in the list of packets.
        put_text(&mut pdu, DISSECTOR, "syslog");
        let (name, party, summary) = (entry.kind.name(), &entry.party, &entry.summary);
        match (entry.kind, entry.sent) {
            (Kind::Note, _) => format!("{USER_INFO}{summary}"),
            (_, true) => format!("{USER_INFO}{name} to {party}: {summary}"),
            (_, false) => format!("{USER_INFO}{name} from {party}: {summary}"),
        }
    };
    put(&mut pdu, END, &[]);
    pdu.extend(content.bytes());
    pdu
}

fn put_end(pdu: &mut Vec<u8>, side: u16, end: SocketAddr) {
    match end.ip() {
        IpAddr::V4(address) => put(pdu, IPV4_SOURCE + side, &address.octets()),
        IpAddr::V6(address) => put(pdu, IPV6_SOURCE + side, &address.octets()),
    }
    put(
        pdu,
        SOURCE_PORT + side,
        &u32::from(end.port()).to_be_bytes(),
    );
}

/// Unlike that of an option, the length of a tag includes its padding.
fn put_text(pdu: &mut Vec<u8>, tag: u16, text: &str) {
    let mut value = text.as_bytes().to_vec();
    pad(&mut value);
    put(pdu, tag, &value);
}

fn put(out: &mut Vec<u8>, tag: u16, value: &[u8]) {
    out.extend(tag.to_be_bytes());
    out.extend((value.len() as u16).to_be_bytes());
    out.extend(value);
    pad(out);
}

fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
}

fn block(kind: u32, head: &[u32], rest: &[u8]) -> Vec<u8> {
    let length = (12 + 4 * head.len() + rest.len()) as u32;
    let words = [kind, length].into_iter().chain(head.iter().copied());
    let mut block: Vec<u8> = words.flat_map(u32::to_be_bytes).collect();
    block.extend(rest);
    block.extend(length.to_be_bytes());
    block
}
