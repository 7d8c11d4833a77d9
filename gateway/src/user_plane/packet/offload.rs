//! The virtio-net header before each packet on the TUN device (virtio 1.2, 5.1.6).

use super::{Family, Packet, TCP, TCP_CHECKSUM, UDP, UDP_CHECKSUM, checksum, get16};
use crate::user_plane::DropReason::{self, Malformed};

pub const HEADER: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;
const GSO_ECN: u8 = 0x80;

/// A packet from the LAN, which may stand for many.
pub struct Frame<'a> {
    pub packet: Packet<'a>,
    pub(super) segments: Option<Segments>,
}

/// How a TCP or UDP super-packet is cut.
#[derive(Clone, Copy)]
pub(super) struct Segments {
    /// Where the TCP or UDP header starts.
    pub transport: usize,
    /// Where the payload starts.
    pub payload: usize,
    /// The payload of each segment but the last.
    pub size: usize,
}

impl<'a> Frame<'a> {
    /// Reads what the TUN gave, and finishes a checksum that the sender left to the device.
    /// Parsing the same bytes again gives the same frame.
    pub fn parse(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        let (header, bytes) = bytes.split_first_chunk_mut::<HEADER>().ok_or(Malformed)?;
        let [size, start, offset] =
            [4, 6, 8].map(|at| usize::from(u16::from_ne_bytes([header[at], header[at + 1]])));
        let protocol = match header[1] & !GSO_ECN {
            GSO_NONE => {
                if header[0] & NEEDS_CHECKSUM != 0 {
                    finish_checksum(bytes.get_mut(start..).ok_or(Malformed)?, offset)?;
                    header[0] &= !NEEDS_CHECKSUM;
                }
                return Ok(Self {
                    packet: Packet::parse(bytes)?,
                    segments: None,
                });
            }
            GSO_TCPV4 | GSO_TCPV6 => TCP,
            GSO_UDP_L4 => UDP,
            _ => return Err(Malformed),
        };
        let packet = Packet::parse(bytes)?;
        let transport = packet.transport_header().ok_or(Malformed)?;
        if size == 0 || packet.layout.protocol != protocol {
            return Err(Malformed);
        }
        let segments = Some(Segments {
            transport: transport.start,
            payload: transport.end,
            size,
        });
        Ok(Self { packet, segments })
    }

    /// How many packets it stands for.
    pub fn count(&self) -> u64 {
        self.segments.map_or(1, |segments| {
            (self.packet.bytes.len() - segments.payload)
                .div_ceil(segments.size)
                .max(1) as u64
        })
    }

    /// The length of the longest packet that it stands for.
    pub fn longest(&self) -> usize {
        let whole = self.packet.bytes.len();
        self.segments.map_or(whole, |segments| {
            whole.min(segments.payload + segments.size)
        })
    }
}

impl Segments {
    /// The header that has the kernel cut a super-packet, and finish each checksum.
    pub fn header(self, family: Family, protocol: u8) -> [u8; HEADER] {
        let kind = match (protocol, family) {
            (TCP, Family::V4) => GSO_TCPV4,
            (TCP, Family::V6) => GSO_TCPV6,
            _ => GSO_UDP_L4,
        };
        let fields = [
            self.payload,
            self.size,
            self.transport,
            checksum_field(protocol),
        ];
        let mut header = [0; HEADER];
        (header[0], header[1]) = (NEEDS_CHECKSUM, kind);
        header[2..].copy_from_slice(
            fields
                .map(|field| (field as u16).to_ne_bytes())
                .as_flattened(),
        );
        header
    }
}

/// Where the checksum lies in a TCP or UDP header.
pub(super) fn checksum_field(protocol: u8) -> usize {
    if protocol == TCP {
        TCP_CHECKSUM
    } else {
        UDP_CHECKSUM
    }
}

/// The field holds the sum of the pseudo-header.
fn finish_checksum(covered: &mut [u8], at: usize) -> Result<(), DropReason> {
    if at + 2 > covered.len() {
        return Err(Malformed);
    }
    checksum::fill(covered, at, get16(covered, at));
    if at == UDP_CHECKSUM {
        checksum::avoid_zero(covered, at);
    }
    Ok(())
}
