//! Cuts a frame into tunnel datagrams, straight into the buffer that is sent.

use super::offload::{Frame, Segments, checksum_field};
use super::{
    FRAGMENT_OFFSET, Family, IPV4_HEADER, MORE_FRAGMENTS, Packet, TCP, TCP_FLAGS, checksum, get16,
    get32, gre, ipv4_header_length, put16, put32,
};

/// Where datagrams are written.
pub trait Datagrams {
    /// Room for the next datagram, all of which the caller fills.
    fn append(&mut self, length: usize) -> &mut [u8];
}

/// Writes the frame's packets. Those over `limit` are fragmented, where that is allowed.
pub fn encapsulate(frame: &Frame, limit: usize, out: &mut impl Datagrams) {
    let packet = &frame.packet;
    // A packet with options, which is rare, is left for the kernel to fragment with its datagram.
    let split = frame.longest() > limit
        && packet.may_fragment()
        && ipv4_header_length(packet.bytes) == IPV4_HEADER;
    let Some(segments) = frame.segments else {
        if split {
            fragment(packet.bytes, limit, out);
        } else {
            append(out, packet.family(), packet.bytes.len()).copy_from_slice(packet.bytes);
        }
        return;
    };

    let payload = packet.bytes.len() - segments.payload;
    let mut oversized = Vec::new();
    for index in 0..frame.count() as usize {
        let length = segments.payload + segments.size.min(payload - index * segments.size);
        if split {
            oversized.resize(length, 0);
            write_segment(packet, segments, index, &mut oversized);
            fragment(&oversized, limit, out);
        } else {
            write_segment(
                packet,
                segments,
                index,
                append(out, packet.family(), length),
            );
        }
    }
}

/// Room for an inner packet, behind its GRE header.
fn append(out: &mut impl Datagrams, family: Family, length: usize) -> &mut [u8] {
    let (header, packet) = out.append(gre::HEADER + length).split_at_mut(gre::HEADER);
    header.copy_from_slice(&gre::header(family));
    packet
}

fn write_segment(whole: &Packet, segments: Segments, index: usize, out: &mut [u8]) {
    const FIN_AND_PUSH: u8 = 0x09;
    const WINDOW_REDUCED: u8 = 0x80;

    let (family, protocol) = (whole.family(), whole.layout.protocol);
    let offset = index * segments.size;
    let end = offset + out.len();
    out[..segments.payload].copy_from_slice(&whole.bytes[..segments.payload]);
    out[segments.payload..].copy_from_slice(&whole.bytes[segments.payload + offset..end]);
    if family == Family::V4 {
        put16(out, 4, get16(out, 4).wrapping_add(index as u16));
    }
    family.seal(out);

    let pseudo_header = family.pseudo_header(out, protocol, segments.transport);
    let transport = &mut out[segments.transport..];
    if protocol == TCP {
        put32(
            transport,
            4,
            get32(transport, 4).wrapping_add(offset as u32),
        );
        if end < whole.bytes.len() {
            transport[TCP_FLAGS] &= !FIN_AND_PUSH;
        }
        if index > 0 {
            transport[TCP_FLAGS] &= !WINDOW_REDUCED;
        }
    } else {
        put16(transport, 4, transport.len() as u16);
    }
    checksum::fill(transport, checksum_field(protocol), pseudo_header);
    if protocol != TCP {
        checksum::avoid_zero(transport, checksum_field(protocol));
    }
}

/// Splits an IPv4 packet without options, which may be a fragment itself (RFC 791 3.2).
fn fragment(packet: &[u8], limit: usize, out: &mut impl Datagrams) {
    let (header, payload) = packet.split_at(IPV4_HEADER);
    let field = get16(header, 6);
    let size = (limit - IPV4_HEADER) & !7;
    for (index, part) in payload.chunks(size).enumerate() {
        let offset = index * size;
        let more = if offset + part.len() < payload.len() {
            MORE_FRAGMENTS
        } else {
            0
        };
        // Past the largest offset, the receiver refuses the packet as it would have anyway.
        let units = ((field & FRAGMENT_OFFSET) + (offset / 8) as u16).min(FRAGMENT_OFFSET);
        let piece = append(out, Family::V4, IPV4_HEADER + part.len());
        piece[..IPV4_HEADER].copy_from_slice(header);
        piece[IPV4_HEADER..].copy_from_slice(part);
        put16(piece, 6, (field & MORE_FRAGMENTS) | more | units);
        Family::V4.seal(piece);
    }
}
