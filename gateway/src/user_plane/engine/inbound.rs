//! From the tunnels onto the LAN.

use std::time::Instant;

use super::Core;
use crate::user_plane::inbox::{self, Inbox};
use crate::user_plane::packet::gre::{self, TunnelMtu};
use crate::user_plane::tun::Tun;
use crate::user_plane::{Counters, DropReason, LegId, SessionKey};

impl Core {
    pub fn serve_leg(&mut self, id: LegId, inbox: &mut Inbox) -> bool {
        let Some(leg) = self.legs.get(&id) else {
            return false;
        };
        let (Some(connection), mtu) = (leg.connection, leg.mtu()) else {
            return false;
        };
        // No error ends a leg: reading it clears it, and whatever waits is read on the next turn.
        let Ok(messages) = inbox.receive(&leg.socket) else {
            return false;
        };
        let more = messages.len() == inbox::MESSAGES;

        let (mut heard, mut packets, mut bytes, mut overflows) = (false, 0, 0, leg.overflows);
        for message in messages {
            overflows = message.overflows.unwrap_or(overflows);
            if !message
                .sender
                .is_some_and(|sender| connection.is_peer(sender))
            {
                self.counters
                    .dropped(DropReason::Stranger, message.datagrams().count() as u64);
                continue;
            }
            heard = true;
            for datagram in message.datagrams() {
                match self.deliver(connection.session, datagram, mtu) {
                    Ok(length) => (packets, bytes) = (packets + 1, bytes + length as u64),
                    Err(reason) => self.counters.dropped(reason, 1),
                }
            }
        }
        self.coalescer
            .flush(write_to(&self.tun, &mut self.counters));

        if let Some(leg) = self.legs.get_mut(&id) {
            if heard {
                leg.heard.note(Instant::now());
            }
            let lost = overflows.wrapping_sub(std::mem::replace(&mut leg.overflows, overflows));
            self.counters
                .dropped(DropReason::ReceiveOverflow, lost.into());
        }
        let session = self
            .table
            .get_mut(connection.session)
            .map(|session| &mut session.traffic);
        for traffic in session.into_iter().chain([&mut self.counters.total]) {
            traffic.received_packets += packets;
            traffic.received_bytes += bytes;
        }
        more
    }

    /// A packet of any size is taken: the far end's link may have a larger MTU than ours.
    fn deliver(
        &mut self,
        session: SessionKey,
        datagram: &mut [u8],
        mtu: TunnelMtu,
    ) -> Result<usize, DropReason> {
        let mut packet = gre::decapsulate(datagram)?;
        let ends = self.table.admit(session, &packet)?;
        packet.translate(ends);
        packet.clamp_mss(mtu.unfragmented());
        self.coalescer
            .push(&packet, write_to(&self.tun, &mut self.counters));
        Ok(packet.bytes().len())
    }
}

fn write_to(tun: &Tun, counters: &mut Counters) -> impl FnOnce(&[u8], u64) {
    |frame, packets| {
        if tun.write(frame).is_err() {
            counters.dropped(DropReason::DeliveryFailed, packets);
        }
    }
}
