//! The check of the fuzz target `packets`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use std::net::IpAddr;

use super::coalesce::{Coalescer, Offloads};
use super::offload::{self, Frame};
use super::segment::{self, Datagrams};
use super::{Ends, Family, IPV4_HEADER, Packet, checksum, gre, icmp, ipv4_header_length};

const LIMIT: usize = 88;

/// Takes the bytes as a datagram from a tunnel, and as a frame from the TUN device. What is
/// accepted reaches only the session's own addresses, and leaves as packets that would be accepted.
pub fn packets(bytes: &[u8]) {
    let mut bytes = bytes[..bytes.len().min(u16::MAX.into())].to_vec();
    if let Ok(mut packet) = gre::decapsulate(&mut bytes.clone()) {
        translate(&mut packet);
    }
    if let Some(packet) = bytes.get_mut(offload::HEADER..) {
        mend(packet);
    }
    let Ok(mut frame) = Frame::parse(&mut bytes) else {
        return;
    };
    if let Some(error) = icmp::too_big(&frame.packet, 1280, &mut [0; icmp::LONGEST]) {
        let back = frame.packet.header_ends().reversed();
        assert_eq!(frame.packet.family().ends(error), back);
    }
    let ends = translate(&mut frame.packet);

    let mut datagrams = Vec::new();
    segment::encapsulate(&frame, LIMIT, &mut datagrams);
    assert!(datagrams.len() as u64 >= frame.count());
    let family = frame.packet.family();
    assert!((datagrams.iter()).all(|datagram| family.ends(&datagram[gre::HEADER..]) == ends));

    datagrams.clear();
    segment::encapsulate(&frame, usize::MAX, &mut datagrams);
    assert_eq!(datagrams.len() as u64, frame.count());
    join(&mut datagrams, ends);
}

/// With a true length and header checksum, the damage reaches the deeper checks.
fn mend(packet: &mut [u8]) {
    match Family::of_packet(packet) {
        Some(Family::V4) if !(IPV4_HEADER..=packet.len()).contains(&ipv4_header_length(packet)) => {
        }
        Some(family) => family.seal(packet),
        None => {}
    }
}

fn translate(packet: &mut Packet) -> Ends {
    let [source, destination] = match packet.family() {
        Family::V4 => [[100, 127, 0, 1], [10, 1, 0, 10]].map(IpAddr::from),
        Family::V6 => [[0xfd46; 8], [0xfd0a; 8]].map(IpAddr::from),
    };
    let ends = Ends {
        source,
        destination,
    };
    let was_intact = is_intact(packet);
    packet.translate(ends);
    packet.clamp_mss(600);
    assert_eq!(is_intact(packet), was_intact);
    let mut copy = packet.bytes.to_vec();
    let again = Packet::parse(&mut copy).unwrap();
    assert_eq!((again.ends(), again.header_ends()), (ends, ends));
    ends
}

/// `None` unless it is a whole TCP segment.
fn is_intact(packet: &Packet) -> Option<bool> {
    let (start, protocol) = (packet.transport_header()?.start, packet.layout.protocol);
    let pseudo_header = (packet.family()).pseudo_header(packet.bytes, protocol, start);
    (protocol == super::TCP).then(|| checksum::holds(&packet.bytes[start..], pseudo_header))
}

/// The far gateway joins the packets into frames that stand for as many.
fn join(datagrams: &mut [Vec<u8>], ends: Ends) {
    let mut coalescer = Coalescer::new(Offloads {
        tcp: true,
        udp: true,
    });
    let mut written = 0;
    let mut write = |bytes: &[u8], count: u64| {
        let mut bytes = bytes.to_vec();
        let frame = Frame::parse(&mut bytes).unwrap();
        assert_eq!((frame.count(), frame.packet.ends()), (count, ends));
        written += count as usize;
    };
    for datagram in datagrams.iter_mut() {
        coalescer.push(&gre::decapsulate(datagram).unwrap(), &mut write);
    }
    coalescer.flush(&mut write);
    assert_eq!(written, datagrams.len());
}

impl Datagrams for Vec<Vec<u8>> {
    fn append(&mut self, length: usize) -> &mut [u8] {
        self.push(vec![0xaa; length]);
        self.last_mut().unwrap()
    }
}

#[test]
fn damaged_packets() {
    frmcs_mutations::run("packets", packets).unwrap();
}
