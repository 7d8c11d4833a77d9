//! Joins consecutive packets of one TCP or UDP flow, so that one write hands them to the kernel.

use super::offload::{self, Segments, checksum_field};
use super::{
    DONT_FRAGMENT, Family, Packet, TCP, TCP_CHECKSUM, TCP_FLAGS, TCP_HEADER, UDP, UDP_CHECKSUM,
    checksum, get16, get32, put16,
};

const LONGEST: usize = u16::MAX as usize;
/// The most UDP segments that every kernel with that offload takes.
const MOST_SEGMENTS: usize = 64;
const ACK: u8 = 0x10;
const PUSH: u8 = 0x08;

/// Which super-packets the TUN device takes.
#[derive(Clone, Copy, Debug)]
pub struct Offloads {
    pub tcp: bool,
    pub udp: bool,
}

/// One frame for the TUN device in the making.
pub struct Coalescer {
    offloads: Offloads,
    /// A virtio-net header, the first packet, and the payload of those that joined it.
    frame: Vec<u8>,
    count: usize,
    /// Set if the first packet is of a kind that others may join.
    run: Option<Run>,
}

#[derive(Clone, Copy)]
struct Run {
    family: Family,
    protocol: u8,
    segments: Segments,
}

impl Coalescer {
    pub fn new(offloads: Offloads) -> Self {
        let frame = Vec::with_capacity(offload::HEADER + LONGEST);
        Self {
            offloads,
            frame,
            count: 0,
            run: None,
        }
    }

    /// Takes a packet. If it cannot join those before it, they go to `write` first.
    pub fn push(&mut self, packet: &Packet, write: impl FnOnce(&[u8], u64)) {
        let run = self.run_from(packet);
        if let Some(run) = run.filter(|&run| self.continues(packet, run)) {
            self.frame
                .extend_from_slice(&packet.bytes[run.segments.payload..]);
            if run.protocol == TCP {
                let flags = run.segments.transport + TCP_FLAGS;
                self.frame[offload::HEADER + flags] |= packet.bytes[flags];
            }
        } else {
            self.flush(write);
            self.frame.extend_from_slice(&[0; offload::HEADER]);
            self.frame.extend_from_slice(packet.bytes);
            self.run = run;
        }
        self.count += 1;
    }

    /// Gives `write` the frame, if there is one, and the number of packets in it.
    pub fn flush(&mut self, write: impl FnOnce(&[u8], u64)) {
        if let Some(Run {
            family,
            protocol,
            segments,
        }) = self.run.take().filter(|_| self.count > 1)
        {
            let (header, packet) = self.frame.split_at_mut(offload::HEADER);
            header.copy_from_slice(&segments.header(family, protocol));
            family.seal(packet);
            let pseudo_header = family.pseudo_header(packet, protocol, segments.transport);
            let transport = &mut packet[segments.transport..];
            put16(transport, checksum_field(protocol), pseudo_header);
            if protocol == UDP {
                put16(transport, 4, transport.len() as u16);
            }
        }
        if self.count > 0 {
            write(&self.frame, self.count as u64);
        }
        self.frame.clear();
        self.count = 0;
    }

    /// The run that `packet` would start, if it is plain data.
    fn run_from(&self, packet: &Packet) -> Option<Run> {
        let header = packet.transport_header()?;
        let (family, protocol) = (packet.family(), packet.layout.protocol);
        let transport = &packet.bytes[header.start..];
        let plain = if protocol == TCP {
            self.offloads.tcp && transport[TCP_FLAGS] & !PUSH == ACK
        } else {
            self.offloads.udp
                && usize::from(get16(transport, 4)) == transport.len()
                && get16(transport, UDP_CHECKSUM) != 0
        };
        let size = packet.bytes.len() - header.end;
        let segments = Segments {
            transport: header.start,
            payload: header.end,
            size,
        };
        (plain && size > 0 && header.start == family.header_length()).then_some(Run {
            family,
            protocol,
            segments,
        })
    }

    /// Whether cutting the frame would give `packet` back as its next segment.
    fn continues(&self, packet: &Packet, next: Run) -> bool {
        let Some(run) = self.run else { return false };
        let Segments {
            transport,
            payload,
            size,
        } = run.segments;
        let (first, bytes) = (&self.frame[offload::HEADER..], &*packet.bytes);
        let carried = first.len() - payload;
        let fits = (run.family, run.protocol, payload)
            == (next.family, next.protocol, next.segments.payload)
            && next.segments.size <= size
            && carried == self.count * size
            && self.count < MOST_SEGMENTS
            && first.len() + next.segments.size <= LONGEST;
        if !fits {
            return false;
        }

        let same = |from: usize, to: usize| first[from..to] == bytes[from..to];
        let same_ip = match run.family {
            Family::V4 => {
                // The identification means nothing in a packet that is never fragmented (RFC 6864).
                let in_order = get16(first, 6) & DONT_FRAGMENT != 0
                    || get16(bytes, 4) == get16(first, 4).wrapping_add(self.count as u16);
                in_order && same(0, 2) && same(6, 10) && same(12, transport)
            }
            Family::V6 => same(0, 4) && same(6, transport),
        };
        let in_sequence = run.protocol == UDP
            || (get32(bytes, transport + 4)
                == get32(first, transport + 4).wrapping_add(carried as u32)
                && first[transport + TCP_FLAGS] & PUSH == 0
                && same(transport + 8, transport + TCP_FLAGS)
                && same(transport + TCP_FLAGS + 1, transport + TCP_CHECKSUM)
                && same(transport + TCP_HEADER, payload));
        // The kernel gives joined packets new checksums, which must not bless damaged data.
        same_ip
            && same(transport, transport + 4)
            && in_sequence
            && run.is_intact(bytes)
            && (self.count > 1 || run.is_intact(first))
    }
}

impl Run {
    fn is_intact(self, packet: &[u8]) -> bool {
        let start = self.segments.transport;
        checksum::holds(
            &packet[start..],
            self.family.pseudo_header(packet, self.protocol, start),
        )
    }
}
