//! From the LAN into the tunnels.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::Core;
use crate::user_plane::packet::offload::{self, Frame};
use crate::user_plane::packet::segment::{self, Datagrams};
use crate::user_plane::packet::{Packet, gre, icmp};
use crate::user_plane::tun::LONGEST_FRAME;
use crate::user_plane::{DropReason, Event, LegId, SessionKey};

/// What one TUN device may deliver before the others and the legs have their turn.
const FRAMES_PER_TURN: usize = 64;
const BYTES_PER_TURN: usize = 256 * 1024;
/// What one send may hold, in either family and on any kernel with UDP GSO.
const DATAGRAMS_PER_SEND: usize = 64;
const BYTES_PER_SEND: usize = 65_535 - 40 - 8;

const ICMP_INTERVAL: Duration = Duration::from_millis(100);
const ICMP_BURST: u32 = 10;
const WANTED_INTERVAL: Duration = Duration::from_secs(1);

/// Datagrams for one leg that can leave in one send: all of one size, but for a shorter last one.
pub struct Batch {
    buffer: Vec<u8>,
    length: usize,
    size: usize,
    count: usize,
    owner: Option<(SessionKey, LegId)>,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; LONGEST_FRAME],
            length: 0,
            size: 0,
            count: 0,
            owner: None,
        }
    }

    fn takes(&self, length: usize) -> bool {
        length <= self.size
            && self.length == self.count * self.size
            && self.count < DATAGRAMS_PER_SEND
            && self.length + length <= BYTES_PER_SEND
    }
}

impl Core {
    pub fn serve_lane(&mut self, lane: usize, buffer: &mut [u8]) -> io::Result<()> {
        let (mut frames, mut bytes, mut outcome) = (0, 0, Ok(()));
        while frames < FRAMES_PER_TURN && bytes < BYTES_PER_TURN {
            let further = lane.checked_sub(1).and_then(|index| self.lanes.get(index));
            match further.unwrap_or(&self.tun).read(buffer) {
                Ok(frame) => {
                    bytes += frame.len();
                    self.forward(frame);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // The kernel has dropped a packet whose offloads it could not describe.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    self.counters.dropped(DropReason::Malformed, 1);
                }
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
            frames += 1;
        }
        self.send_batch();
        outcome
    }

    /// Sends what was held for a session, if it now has a way out.
    pub fn release(&mut self, key: SessionKey) {
        let leg = self.table.get_mut(key).and_then(|session| session.sends_on);
        if self.way_out(leg).is_none() {
            return;
        }
        if let Some(session) = self.table.get_mut(key) {
            // However soon it loses this leg, its next packet must ask for another.
            session.wanted_events = Default::default();
        }
        let now = Instant::now();
        for mut held in self.hold.take(key) {
            if held.is_stale(now) {
                self.counters.dropped(DropReason::NoLeg, held.packets);
            } else {
                self.forward(&mut held.frame);
            }
        }
        self.send_batch();
    }

    fn forward(&mut self, bytes: &mut [u8]) {
        if is_link_multicast(bytes) {
            return;
        }
        let mut frame = match Frame::parse(bytes) {
            Ok(frame) => frame,
            Err(reason) => return self.counters.dropped(reason, 1),
        };
        let packets = frame.count();
        let route = match self.table.route(&frame.packet) {
            Ok(route) => route,
            Err(reason) => return self.counters.dropped(reason, packets),
        };
        let Some((leg, mtu)) = self.way_out(route.leg) else {
            return self.keep(route.session, bytes, packets);
        };
        let limit = mtu.limit(frame.packet.family());
        if frame.longest() > limit && !frame.packet.may_fragment() {
            self.counters.dropped(DropReason::TooBig, packets);
            return self.answer_too_big(route.session, &frame.packet, limit);
        }
        frame.packet.translate(route.wire);
        frame.packet.clamp_mss(mtu.unfragmented());
        if self.batch.owner != Some((route.session, leg)) {
            self.send_batch();
            self.batch.owner = Some((route.session, leg));
        }
        segment::encapsulate(&frame, limit, self);
    }

    fn way_out(&self, id: Option<LegId>) -> Option<(LegId, gre::TunnelMtu)> {
        let leg = self.legs.get(&id?)?;
        leg.connection.and(Some((id?, leg.mtu())))
    }

    fn keep(&mut self, key: SessionKey, frame: &[u8], packets: u64) {
        let now = Instant::now();
        if !self.hold.push(key, frame, packets, now) {
            self.counters.dropped(DropReason::NoLeg, packets);
        }
        if let (Some(session), Ok(permit)) = (self.table.get_mut(key), self.events.try_reserve())
            && session.wanted_events.allows(now, WANTED_INTERVAL, 1)
        {
            permit.send(Event::Wanted(key));
        }
    }

    fn answer_too_big(&mut self, key: SessionKey, packet: &Packet, mtu: usize) {
        let Some(session) = self.table.get_mut(key) else {
            return;
        };
        let mut buffer = [0; icmp::LONGEST];
        if session
            .icmp_errors
            .allows(Instant::now(), ICMP_INTERVAL, ICMP_BURST)
            && let Some(error) = icmp::too_big(packet, mtu, &mut buffer)
        {
            let mut frame = [0; offload::HEADER + icmp::LONGEST];
            let frame = &mut frame[..offload::HEADER + error.len()];
            frame[offload::HEADER..].copy_from_slice(error);
            if self.tun.write(frame).is_err() {
                self.counters.dropped(DropReason::DeliveryFailed, 1);
            }
        }
    }

    /// Every datagram leaves through here.
    fn send_batch(&mut self) {
        let length = std::mem::take(&mut self.batch.length);
        let count = std::mem::take(&mut self.batch.count);
        let size = std::mem::take(&mut self.batch.size);
        let Some((key, id)) = self.batch.owner.filter(|_| count > 0) else {
            return;
        };
        let outcome = match self.legs.get_mut(&id) {
            Some(leg) => leg.send(&self.batch.buffer[..length], size),
            None => Err((0, DropReason::NoLeg)),
        };
        let bytes = outcome.map_or_else(|(sent, _)| sent, |()| length);
        let packets = bytes.div_ceil(size);
        if let Err((_, reason)) = outcome {
            self.counters.dropped(reason, (count - packets) as u64);
        }
        let session = self.table.get_mut(key).map(|session| &mut session.traffic);
        for traffic in session.into_iter().chain([&mut self.counters.total]) {
            traffic.sent_packets += packets as u64;
            traffic.sent_bytes += (bytes - packets * gre::HEADER) as u64;
        }
    }
}

impl Datagrams for Core {
    fn append(&mut self, length: usize) -> &mut [u8] {
        if !self.batch.takes(length) {
            self.send_batch();
            self.batch.size = length;
        }
        let start = self.batch.length;
        self.batch.length += length;
        self.batch.count += 1;
        &mut self.batch.buffer[start..start + length]
    }
}

/// What the kernel itself says on any new link, such as router solicitations. It is not traffic.
fn is_link_multicast(frame: &[u8]) -> bool {
    let packet = frame.get(offload::HEADER..).unwrap_or_default();
    packet.get(24..26) == Some(&[0xff, 0x02]) && packet[0] >> 4 == 6
}
