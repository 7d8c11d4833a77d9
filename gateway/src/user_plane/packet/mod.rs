//! Everything that is done to a packet's bytes. Nothing here does I/O or reads a clock.

mod checksum;
pub mod coalesce;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod gre;
pub mod icmp;
pub mod offload;
pub mod segment;
pub mod translate;

#[cfg(test)]
pub mod samples;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::ops::Range;

use super::DropReason::{self, LinkControl, Malformed, SourceRouted};

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const DCCP: u8 = 33;
const ICMPV6: u8 = 58;
const UDP_LITE: u8 = 136;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const ICMP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;

const IPV4_CHECKSUM: usize = 10;
const TCP_CHECKSUM: usize = 16;
const UDP_CHECKSUM: usize = 6;
const TCP_FLAGS: usize = 13;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// An IP packet whose headers have been checked, so that their offsets can be trusted.
pub struct Packet<'a> {
    bytes: &'a mut [u8],
    layout: Layout,
    /// The packet that an ICMP error quotes. Its offsets count from the start of the quote.
    quoted: Option<Layout>,
}

/// A source and a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub source: IpAddr,
    pub destination: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

#[derive(Clone, Copy)]
struct Layout {
    family: Family,
    protocol: u8,
    /// Where the upper layer's header starts. A later fragment has none.
    transport: Option<usize>,
    fragment: bool,
}

impl<'a> Packet<'a> {
    /// Checks the headers, and refuses what could lead anywhere but to the packet's destination.
    pub fn parse(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        let family = Family::of_packet(bytes).ok_or(Malformed)?;
        let length = match family {
            Family::V4 => usize::from(get16(bytes, 2)),
            Family::V6 => usize::from(get16(bytes, 4)) + IPV6_HEADER,
        };
        let bytes = bytes.get_mut(..length).ok_or(Malformed)?;
        let layout = Layout::parse(bytes)?;
        if family == Family::V4 && !checksum::holds(&bytes[..ipv4_header_length(bytes)], 0) {
            return Err(Malformed);
        }
        let quoted = match layout.transport {
            Some(start) => layout.check_transport(&bytes[start..])?,
            None => None,
        };
        Ok(Self {
            bytes,
            layout,
            quoted,
        })
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes
    }

    pub fn family(&self) -> Family {
        self.layout.family
    }

    pub fn is_icmp_error(&self) -> bool {
        self.quoted.is_some()
    }

    /// The addresses in the packet's own header.
    pub fn header_ends(&self) -> Ends {
        self.family().ends(self.bytes)
    }

    /// The conversation that the packet belongs to. Any router may send an ICMP error, so that
    /// counts as coming from the host to which the quoted packet was going.
    pub fn ends(&self) -> Ends {
        match (self.quoted, self.layout.transport) {
            (Some(quoted), Some(start)) => quoted
                .family
                .ends(&self.bytes[start + ICMP_HEADER..])
                .reversed(),
            _ => self.header_ends(),
        }
    }

    /// Whether a router may split it.
    pub fn may_fragment(&self) -> bool {
        self.family() == Family::V4 && get16(self.bytes, 6) & DONT_FRAGMENT == 0
    }

    /// Where the header and the payload of an unfragmented TCP or UDP packet start.
    fn transport_header(&self) -> Option<Range<usize>> {
        let start = self.layout.transport.filter(|_| !self.layout.fragment)?;
        match self.layout.protocol {
            TCP => Some(start..start + tcp_header_length(&self.bytes[start..])),
            UDP => Some(start..start + UDP_HEADER),
            _ => None,
        }
    }
}

impl Ends {
    pub fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
        }
    }
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }

    /// The length of the IP header without options.
    pub fn header_length(self) -> usize {
        match self {
            Self::V4 => IPV4_HEADER,
            Self::V6 => IPV6_HEADER,
        }
    }

    /// The family of `bytes`, if they hold at least its fixed header.
    fn of_packet(bytes: &[u8]) -> Option<Self> {
        let family = match bytes.first()? >> 4 {
            4 => Self::V4,
            6 => Self::V6,
            _ => return None,
        };
        (bytes.len() >= family.header_length()).then_some(family)
    }

    /// Where the source and the destination lie.
    fn addresses(self) -> Range<usize> {
        match self {
            Self::V4 => 12..IPV4_HEADER,
            Self::V6 => 8..IPV6_HEADER,
        }
    }

    fn ends(self, header: &[u8]) -> Ends {
        let addresses = &header[self.addresses()];
        let (source, destination) = match self {
            Self::V4 => {
                let (both, _) = addresses.as_chunks::<4>();
                (both[0].into(), both[1].into())
            }
            Self::V6 => {
                let (both, _) = addresses.as_chunks::<16>();
                (both[0].into(), both[1].into())
            }
        };
        Ends {
            source,
            destination,
        }
    }

    /// Writes `ends`, which the session table keeps to the packet's own family.
    fn put_ends(self, header: &mut [u8], ends: Ends) {
        let addresses = &mut header[self.addresses()];
        match (self, ends.source, ends.destination) {
            (Self::V4, IpAddr::V4(source), IpAddr::V4(destination)) => {
                addresses.copy_from_slice([source.octets(), destination.octets()].as_flattened());
            }
            (Self::V6, IpAddr::V6(source), IpAddr::V6(destination)) => {
                addresses.copy_from_slice([source.octets(), destination.octets()].as_flattened());
            }
            _ => addresses.fill(0),
        }
    }

    /// Makes the IP header of `packet` state the packet's length.
    fn seal(self, packet: &mut [u8]) {
        let length = packet.len();
        match self {
            Self::V4 => {
                put16(packet, 2, length as u16);
                let header = ipv4_header_length(packet);
                checksum::fill(&mut packet[..header], IPV4_CHECKSUM, 0);
            }
            Self::V6 => put16(packet, 4, (length - IPV6_HEADER) as u16),
        }
    }

    fn pseudo_header(self, packet: &[u8], protocol: u8, transport: usize) -> u16 {
        checksum::pseudo_header(
            &packet[self.addresses()],
            protocol,
            packet.len() - transport,
        )
    }
}

impl Layout {
    /// Reads the IP headers only, so that it also serves for a quote that is cut short.
    fn parse(bytes: &[u8]) -> Result<Self, DropReason> {
        match Family::of_packet(bytes).ok_or(Malformed)? {
            Family::V4 => Self::parse_ipv4(bytes),
            Family::V6 => Self::parse_ipv6(bytes),
        }
    }

    fn parse_ipv4(bytes: &[u8]) -> Result<Self, DropReason> {
        const END: u8 = 0;
        const NO_OPERATION: u8 = 1;
        const LOOSE_SOURCE_ROUTE: u8 = 131;
        const STRICT_SOURCE_ROUTE: u8 = 137;

        let header = ipv4_header_length(bytes);
        let mut options = bytes.get(IPV4_HEADER..header).ok_or(Malformed)?;
        loop {
            options = match *options {
                [] | [END, ..] => break,
                [NO_OPERATION, ..] => &options[1..],
                [LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, ..] => return Err(SourceRouted),
                [_, length @ 2..=u8::MAX, ..] => options.get(length.into()..).ok_or(Malformed)?,
                _ => return Err(Malformed),
            };
        }
        let fragment = get16(bytes, 6);
        Ok(Self {
            family: Family::V4,
            protocol: bytes[9],
            transport: (fragment & FRAGMENT_OFFSET == 0).then_some(header),
            fragment: fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0,
        })
    }

    /// A first fragment must hold the whole chain of headers (RFC 7112), so none can hide.
    fn parse_ipv6(bytes: &[u8]) -> Result<Self, DropReason> {
        const HOP_BY_HOP: u8 = 0;
        const ROUTING: u8 = 43;
        const FRAGMENT: u8 = 44;
        const AUTHENTICATION: u8 = 51;
        const DESTINATION_OPTIONS: u8 = 60;

        let (mut protocol, mut at, mut fragment) = (bytes[6], IPV6_HEADER, false);
        let transport = loop {
            let rest = bytes.get(at..).ok_or(Malformed)?;
            let length = match protocol {
                ROUTING => return Err(SourceRouted),
                HOP_BY_HOP | DESTINATION_OPTIONS | AUTHENTICATION | FRAGMENT if rest.len() < 8 => {
                    return Err(Malformed);
                }
                HOP_BY_HOP | DESTINATION_OPTIONS => (usize::from(rest[1]) + 1) * 8,
                AUTHENTICATION => (usize::from(rest[1]) + 2) * 4,
                FRAGMENT if fragment => return Err(Malformed),
                FRAGMENT => {
                    fragment = true;
                    if get16(rest, 2) >> 3 != 0 {
                        break None;
                    }
                    8
                }
                _ => break Some(at),
            };
            protocol = rest[0];
            at += length;
        };
        Ok(Self {
            family: Family::V6,
            protocol,
            transport,
            fragment,
        })
    }

    /// Checks the upper layer's header, and gives the layout of what an ICMP error quotes.
    fn check_transport(self, transport: &[u8]) -> Result<Option<Self>, DropReason> {
        let needed = match self.protocol {
            TCP if transport.len() >= TCP_HEADER && tcp_header_length(transport) >= TCP_HEADER => {
                // A first fragment may end within the options.
                if self.fragment {
                    TCP_HEADER
                } else {
                    tcp_header_length(transport)
                }
            }
            TCP => return Err(Malformed),
            UDP | UDP_LITE | DCCP | ICMP | ICMPV6 => 8,
            _ => 0,
        };
        if transport.len() < needed {
            return Err(Malformed);
        }
        match (self.family, self.protocol, transport.first()) {
            // Echo and timestamp.
            (Family::V4, ICMP, Some(0 | 8 | 13 | 14)) | (Family::V6, ICMPV6, Some(128 | 129)) => {
                Ok(None)
            }
            (Family::V4, ICMP, Some(3 | 11 | 12)) | (Family::V6, ICMPV6, Some(0..128)) => {
                let quoted = Self::parse(&transport[ICMP_HEADER..])?;
                // No host fragments an error, and a later fragment could change the quote.
                if self.fragment || quoted.family != self.family {
                    return Err(Malformed);
                }
                Ok(Some(quoted))
            }
            (_, ICMP | ICMPV6, _) => Err(LinkControl),
            _ => Ok(None),
        }
    }
}

fn ipv4_header_length(packet: &[u8]) -> usize {
    usize::from(packet[0] & 0x0f) * 4
}

fn tcp_header_length(segment: &[u8]) -> usize {
    usize::from(segment[12] >> 4) * 4
}

fn get16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn get32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn put32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}
