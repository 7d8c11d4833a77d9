//! Builds packets for tests from scratch, sharing no code with what is tested.

use std::net::IpAddr;

use super::Ends;

pub fn ends(source: &str, destination: &str) -> Ends {
    Ends {
        source: source.parse().unwrap(),
        destination: destination.parse().unwrap(),
    }
}

/// RFC 1071, word by word.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let mut total: u32 = bytes.chunks(2).map(word).sum();
    while total > 0xffff {
        total = (total >> 16) + (total & 0xffff);
    }
    (!(total as u16)).to_be_bytes()
}

/// An IP packet. `id` and `fragment`, the flags and offset, are for IPv4.
pub fn ip_with(ends: Ends, protocol: u8, id: u16, fragment: u16, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u16;
    if ends.source.is_ipv6() {
        let start: [&[u8]; 3] = [&[0x60, 0, 0, 0], &length.to_be_bytes(), &[protocol, 64]];
        return [&start.concat(), &addresses(ends), body].concat();
    }
    let words = [
        0x4500,
        length + 20,
        id,
        fragment,
        0x4000 | u16::from(protocol),
        0,
    ];
    let mut header = [words.map(u16::to_be_bytes).concat(), addresses(ends)].concat();
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum);
    [&header, body].concat()
}

pub fn ip(ends: Ends, protocol: u8, body: &[u8]) -> Vec<u8> {
    ip_with(ends, protocol, 7, 0x4000, body)
}

pub fn udp_body(ends: Ends, payload: &[u8]) -> Vec<u8> {
    let header = [4000, 7914, payload.len() as u16 + 8, 0]
        .map(u16::to_be_bytes)
        .concat();
    let mut body = summed(ends, 17, 6, [&header, payload].concat());
    if body[6..8] == [0, 0] {
        body[6..8].fill(0xff);
    }
    body
}

pub fn udp(ends: Ends, payload: &[u8]) -> Vec<u8> {
    ip(ends, 17, &udp_body(ends, payload))
}

pub fn tcp_body(ends: Ends, sequence: u32, flags: u8, options: &[u8], payload: &[u8]) -> Vec<u8> {
    let offset = (5 + options.len() as u8 / 4) << 4;
    let rest = [0, 0, 0, 9, offset, flags, 0x10, 0, 0, 0, 0, 0];
    let parts: [&[u8]; 5] = [
        &[0x0f, 0xa0, 0x1e, 0xe9],
        &sequence.to_be_bytes(),
        &rest,
        options,
        payload,
    ];
    summed(ends, 6, 16, parts.concat())
}

pub fn tcp(ends: Ends, sequence: u32, flags: u8, options: &[u8], payload: &[u8]) -> Vec<u8> {
    ip(ends, 6, &tcp_body(ends, sequence, flags, options, payload))
}

/// An ICMP message with the type and code of the family of `ends`.
pub fn icmp(ends: Ends, v4: [u8; 2], v6: [u8; 2], value: u32, body: &[u8]) -> Vec<u8> {
    let [kind, code] = if ends.source.is_ipv4() { v4 } else { v6 };
    let mut message = [&[kind, code, 0, 0], &value.to_be_bytes(), body].concat();
    if ends.source.is_ipv6() {
        return ip(ends, 58, &summed(ends, 58, 2, message));
    }
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum);
    ip_with(ends, 1, 0, 0, &message)
}

pub fn unreachable(ends: Ends, quote: &[u8]) -> Vec<u8> {
    icmp(ends, [3, 3], [1, 4], 0, quote)
}

fn summed(ends: Ends, protocol: u8, at: usize, mut body: Vec<u8>) -> Vec<u8> {
    let length = (body.len() as u16).to_be_bytes();
    let sum = checksum(&[&addresses(ends)[..], &[0, protocol], &length, &body].concat());
    body[at..at + 2].copy_from_slice(&sum);
    body
}

fn addresses(ends: Ends) -> Vec<u8> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    [octets(ends.source), octets(ends.destination)].concat()
}
