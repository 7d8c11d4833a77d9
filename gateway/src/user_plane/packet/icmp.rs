//! Tells a sender that its packet does not fit the tunnel.

use super::{Family, ICMP, ICMP_HEADER, ICMPV6, Packet, checksum, put16};

/// The longest error (RFC 4443 2.4).
pub const LONGEST: usize = 1280;
/// The longest error in IPv4 (RFC 1812 4.3.2.3).
const LONGEST_IPV4: usize = 576;
const HOP_LIMIT: u8 = 64;

/// Builds Packet Too Big or Fragmentation Needed, as if from the packet's destination.
///
/// An error or a later IPv4 fragment gets no answer (RFC 1812 4.3.2.7, RFC 4443 2.4).
pub fn too_big<'a>(packet: &Packet, mtu: usize, buffer: &'a mut [u8; LONGEST]) -> Option<&'a [u8]> {
    let family = packet.family();
    if packet.is_icmp_error() || (family == Family::V4 && packet.layout.transport.is_none()) {
        return None;
    }
    let start = family.header_length();
    let longest = if family == Family::V4 {
        LONGEST_IPV4
    } else {
        LONGEST
    };
    let quote = packet.bytes.len().min(longest - start - ICMP_HEADER);
    let error = &mut buffer[..start + ICMP_HEADER + quote];
    error.fill(0);
    error[start + ICMP_HEADER..].copy_from_slice(&packet.bytes[..quote]);
    family.put_ends(error, packet.header_ends().reversed());
    put16(error, start + 6, mtu as u16);
    let pseudo_header = match family {
        Family::V4 => {
            (error[0], error[8], error[9]) = (0x45, HOP_LIMIT, ICMP);
            (error[start], error[start + 1]) = (3, 4);
            0
        }
        Family::V6 => {
            (error[0], error[6], error[7]) = (0x60, ICMPV6, HOP_LIMIT);
            error[start] = 2;
            family.pseudo_header(error, ICMPV6, start)
        }
    };
    checksum::fill(&mut error[start..], 2, pseudo_header);
    family.seal(error);
    Some(error)
}
