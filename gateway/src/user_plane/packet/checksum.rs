//! The Internet checksum (RFC 1071) and its incremental update (RFC 1624).

use super::{get16, put16};

/// The ones' complement sum of `bytes`, taken as big-endian words.
pub fn sum(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order (RFC 1071 2B), and this loop vectorises.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let mut total = u64::from(u32::from_ne_bytes(last));
    for word in words {
        total = total.wrapping_add(u64::from(u32::from_ne_bytes(*word)));
    }
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    u16::from_be(total as u16)
}

pub fn add(a: u16, b: u16) -> u16 {
    let (total, carry) = a.overflowing_add(b);
    total + u16::from(carry)
}

/// The sum of a pseudo-header, given the source and destination as they lie in the packet.
pub fn pseudo_header(addresses: &[u8], protocol: u8, length: usize) -> u16 {
    add(add(sum(addresses), protocol.into()), length as u16)
}

/// Whether `bytes`, which include their checksum, are intact.
pub fn holds(bytes: &[u8], pseudo_header: u16) -> bool {
    add(sum(bytes), pseudo_header) == 0xffff
}

/// Computes the checksum of `bytes` into their field at `at`.
pub fn fill(bytes: &mut [u8], at: usize, pseudo_header: u16) {
    put16(bytes, at, 0);
    put16(bytes, at, !add(sum(bytes), pseudo_header));
}

/// Updates the field at `at` for covered data whose sum went from `old` to `new`.
/// A checksum that was wrong stays wrong.
pub fn adjust(bytes: &mut [u8], at: usize, old: u16, new: u16) {
    put16(bytes, at, !add(add(!get16(bytes, at), !old), new));
}

/// UDP reads zero as "no checksum", so a computed zero takes its other form (RFC 768).
pub fn avoid_zero(bytes: &mut [u8], at: usize) {
    if get16(bytes, at) == 0 {
        put16(bytes, at, 0xffff);
    }
}
