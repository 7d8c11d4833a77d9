//! Rewrites a packet in place: its addresses, and the segment size that a SYN announces.

use super::{
    DCCP, Ends, Family, ICMP_HEADER, ICMPV6, IPV4_CHECKSUM, Layout, Packet, TCP, TCP_CHECKSUM,
    TCP_FLAGS, TCP_HEADER, UDP, UDP_CHECKSUM, UDP_LITE, checksum, get16, put16,
};

const ICMP_CHECKSUM: usize = 2;

impl Packet<'_> {
    /// Gives the packet new addresses. What an ICMP error quotes gets the same, reversed.
    pub fn translate(&mut self, ends: Ends) {
        if let (Some(quoted), Some(start)) = (self.quoted, self.layout.transport) {
            let message = &mut self.bytes[start..];
            let old = checksum::sum(&message[ICMP_HEADER..]);
            quoted.readdress(&mut message[ICMP_HEADER..], ends.reversed());
            let new = checksum::sum(&message[ICMP_HEADER..]);
            checksum::adjust(message, ICMP_CHECKSUM, old, new);
        }
        self.layout.readdress(self.bytes, ends);
    }

    /// Lowers a SYN's maximum segment size so that full segments fit `mtu` (RFC 6691).
    pub fn clamp_mss(&mut self, mtu: usize) {
        const SYN: u8 = 0x02;

        let Some(header) = self
            .transport_header()
            .filter(|_| self.layout.protocol == TCP)
        else {
            return;
        };
        let most = mtu.saturating_sub(self.family().header_length() + TCP_HEADER) as u16;
        let header = &mut self.bytes[header];
        if header[TCP_FLAGS] & SYN == 0 {
            return;
        }
        let options = &mut header[TCP_HEADER..];
        if let Some(at) = find_mss(options).filter(|&at| get16(options, at) > most) {
            // Summing all the options is right even if the value lies at an odd offset.
            let old = checksum::sum(options);
            put16(options, at, most);
            let new = checksum::sum(options);
            checksum::adjust(header, TCP_CHECKSUM, old, new);
        }
    }
}

impl Layout {
    fn readdress(self, packet: &mut [u8], ends: Ends) {
        if self.family.ends(packet) == ends {
            return;
        }
        let old = checksum::sum(&packet[self.family.addresses()]);
        self.family.put_ends(packet, ends);
        let new = checksum::sum(&packet[self.family.addresses()]);
        if self.family == Family::V4 {
            checksum::adjust(packet, IPV4_CHECKSUM, old, new);
        }

        let field = match self.protocol {
            TCP => TCP_CHECKSUM,
            UDP | UDP_LITE | DCCP => UDP_CHECKSUM,
            ICMPV6 => ICMP_CHECKSUM,
            _ => return,
        };
        // A later fragment has no such field, and a quote may end before it.
        let at = self.transport.map(|start| start + field);
        let Some(at) = at.filter(|at| at + 2 <= packet.len()) else {
            return;
        };
        if self.protocol == UDP && get16(packet, at) == 0 {
            return;
        }
        checksum::adjust(packet, at, old, new);
        if matches!(self.protocol, UDP | UDP_LITE) {
            checksum::avoid_zero(packet, at);
        }
    }
}

/// Where the value of the maximum segment size lies among TCP options.
fn find_mss(options: &[u8]) -> Option<usize> {
    const NO_OPERATION: u8 = 1;
    const MSS: u8 = 2;

    let mut at = 0;
    loop {
        at += match *options.get(at..)? {
            [NO_OPERATION, ..] => 1,
            [MSS, 4, _, _, ..] => return Some(at + 2),
            [2..=u8::MAX, length @ 2..=u8::MAX, ..] => usize::from(length),
            _ => return None,
        };
    }
}
