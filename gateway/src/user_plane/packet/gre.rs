//! The GRE header (RFC 2784) inside each datagram, and what it leaves of a link's MTU.

use super::{Family, Packet, UDP_HEADER, checksum, get16};
use crate::user_plane::DropReason::{self, BadGre};

pub const HEADER: usize = 4;

/// Every link must carry an IPv6 packet of this size (RFC 8200 5).
const IPV6_MINIMUM_MTU: usize = 1280;
/// A smaller link MTU is taken as this, the datagram that every host must accept (RFC 791).
const SMALLEST_LINK_MTU: u16 = 576;

/// The largest inner packet that crosses a leg's link in one piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelMtu(usize);

impl TunnelMtu {
    pub fn new(outer: Family, link_mtu: u16) -> Self {
        let link_mtu = usize::from(link_mtu.max(SMALLEST_LINK_MTU));
        Self(link_mtu - outer.header_length() - UDP_HEADER - HEADER)
    }

    pub fn unfragmented(self) -> usize {
        self.0
    }

    /// The largest packet that is carried, if need be in a datagram that the kernel fragments.
    pub fn limit(self, inner: Family) -> usize {
        match inner {
            Family::V4 => self.0,
            Family::V6 => self.0.max(IPV6_MINIMUM_MTU),
        }
    }
}

/// The header that we send: no checksum, key or sequence number (TS 24.582 13.4).
pub fn header(inner: Family) -> [u8; HEADER] {
    match inner {
        Family::V4 => [0, 0, 0x08, 0x00],
        Family::V6 => [0, 0, 0x86, 0xdd],
    }
}

/// The packet in a datagram. A key and a sequence number (RFC 2890) are passed over.
pub fn decapsulate(datagram: &mut [u8]) -> Result<Packet<'_>, DropReason> {
    const CHECKSUM: u16 = 0x8000;
    const OPTIONAL_FIELDS: u16 = CHECKSUM | 0x2000 | 0x1000;
    // Source routing and any version but 0 (RFC 2784 2.3).
    const REFUSED: u16 = 0x4c07;

    let &[_, _, high, low] = datagram.first_chunk().ok_or(BadGre)?;
    let flags = get16(datagram, 0);
    let family = [Family::V6, Family::V4]
        .into_iter()
        .find(|&family| header(family)[2..] == [high, low])
        .ok_or(BadGre)?;
    if flags & REFUSED != 0 || (flags & CHECKSUM != 0 && !checksum::holds(datagram, 0)) {
        return Err(BadGre);
    }
    let start = HEADER + 4 * (flags & OPTIONAL_FIELDS).count_ones() as usize;
    let packet = Packet::parse(datagram.get_mut(start..).ok_or(BadGre)?)?;
    if packet.family() == family {
        Ok(packet)
    } else {
        Err(BadGre)
    }
}
