//! Each result is compared with a packet that `samples` builds from scratch.

use std::net::Ipv4Addr;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::coalesce::{Coalescer, Offloads};
use super::offload::Frame;
use super::samples::{self, ends, ip, ip_with, tcp, tcp_body, udp, udp_body, unreachable};
use super::segment;
use super::{DropReason, Ends, Family, Packet, fuzzing, gre, icmp, offload};

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const PUSH: u8 = 0x08;
const TIMESTAMPS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2];

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(8086),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn translation_gives_the_packet_built_with_the_new_addresses(
        (old, new) in two_ends(),
        payload in vec(any::<u8>(), 0..200),
    ) {
        let echo = |ends| samples::icmp(ends, [8, 0], [128, 0], 1, &payload);
        let data = |ends| tcp(ends, 1, ACK, &[], &payload);
        for build in [&echo as &dyn Fn(Ends) -> Vec<u8>, &data, &|ends| udp(ends, &payload)] {
            prop_assert_eq!(translated(build(old), new), build(new));
        }
    }

    #[test]
    fn an_icmp_error_is_translated_with_its_quote((old, new) in two_ends(), quoted in 0..40usize) {
        let build = |ends: Ends| {
            let packet = tcp(ends.reversed(), 1, ACK, &[], &[7; 30]);
            // A quote that ends within the checksum cannot be put right.
            let quoted = if quoted == 17 { 18 } else { quoted };
            unreachable(ends, &packet[..Family::of(ends.source).header_length() + quoted])
        };
        prop_assert_eq!(translated(build(old), new), build(new));
    }

    #[test]
    fn fragments_are_translated_one_by_one((old, new) in two_ends(), payload in vec(any::<u8>(), 64)) {
        let build = |ends| fragments(ends, &udp_body(ends, &payload), 24);
        let pieces: Vec<_> = build(old).into_iter().map(|piece| translated(piece, new)).collect();
        prop_assert_eq!(pieces, build(new));
    }

    #[test]
    fn a_super_packet_is_cut_into_what_its_sender_would_have_sent(
        (old, new) in two_ends(),
        payload in vec(any::<u8>(), 1..3000),
        size in 50..1400usize,
        sequence in u32::MAX - 4000..,
        is_tcp: bool,
    ) {
        let build = |ends, index: usize, flags, part: &[u8]| {
            let sequence = sequence.wrapping_add((index * size) as u32);
            let (protocol, body) = match is_tcp {
                true => (6, tcp_body(ends, sequence, flags, &TIMESTAMPS, part)),
                false => (17, udp_body(ends, part)),
            };
            ip_with(ends, protocol, u16::MAX.wrapping_add(index as u16), 0x4000, &body)
        };
        let kind = if !is_tcp { 5 } else if old.source.is_ipv4() { 1 } else { 4 };
        let mut bytes = framed(kind, size, &build(old, 0, ACK | PUSH, &payload));
        let mut frame = Frame::parse(&mut bytes).unwrap();
        frame.packet.translate(new);

        let last = (payload.len() - 1) / size;
        let expected: Vec<_> = payload.chunks(size).enumerate()
            .map(|(index, part)| build(new, index, if index == last { ACK | PUSH } else { ACK }, part))
            .collect();
        prop_assert_eq!(&cut(&frame, 1500), &expected);
        prop_assert_eq!(frame.count(), expected.len() as u64);

        let joined = coalesced(&expected);
        prop_assert_eq!(joined.len(), 1);
        prop_assert_eq!(cut_again(joined), expected);
    }

    #[test]
    fn coalescing_never_changes_what_arrives(
        (one, other) in two_ends(),
        steps in vec((0..12u8, 0..3usize), 0..100),
    ) {
        let mut sequence = 0;
        let packets: Vec<_> = steps.into_iter().enumerate().map(|(id, (twist, size))| {
            let payload = vec![id as u8; [100, 100, 40][size]];
            let ends = if twist == 0 { other } else { one };
            let flags = match twist { 1 => ACK | PUSH, 2 => ACK | 1, _ => ACK };
            sequence += u32::from(twist == 3);
            let mut body = tcp_body(ends, sequence, flags, if twist == 4 { &TIMESTAMPS } else { &[] }, &payload);
            sequence += payload.len() as u32;
            body[30] ^= u8::from(twist == 5);
            match twist {
                6 => ip_with(ends, 17, id as u16, 0, &udp_body(ends, &payload)),
                _ => ip_with(ends, 6, id as u16, 0, &body),
            }
        }).collect();
        prop_assert_eq!(cut_again(coalesced(&packets)), packets);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 20_000,
        rng_seed: RngSeed::Fixed(2784),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_bytes_cause_a_panic_or_escape_translation(
        (old, _) in two_ends(),
        noise in vec(any::<u8>(), 0..60),
        kind in 0..6usize,
        changes in vec((0..110usize, prop_oneof![0..64u8, any::<u8>()]), 0..6),
        length in 0..160usize,
        header in (0..2u8, 0..6u8, 0..80u8, 0..80u8, 0..20u8),
    ) {
        let mut bytes = match kind {
            0 => tcp(old, 1, SYN, &[1, 2, 4, 9, 0, 1, 1, 0], &noise),
            1 => unreachable(old, &udp(old.reversed(), &noise)),
            2 => fragments(old, &udp_body(old, &noise), 16).remove(0),
            3 => ip(old, [0, 6, 17, 44, 51, 58, 60, 1][length % 8], &noise),
            4 => udp(old, &noise),
            _ => noise,
        };
        for (at, value) in changes {
            if let Some(byte) = bytes.get_mut(at) {
                *byte = value;
            }
        }
        bytes.truncate(length);
        let (flags, kind, size, start, offset) = header;
        fuzzing::packets(&[&[flags, kind, 0, 0, size, 0, start, 0, offset, 0], &bytes[..]].concat());
    }
}

#[test]
fn the_mss_is_only_ever_lowered_wherever_it_lies() {
    for (ends, most) in [(v4(), 1360u16), (v6(), 1340)] {
        for padding in 0..4 {
            let syn = |flags, mss: u16| {
                let options = [
                    &[1; 4][..padding],
                    &[2, 4],
                    &mss.to_be_bytes(),
                    &[1; 4][padding..],
                ];
                tcp(ends, 1, flags, &options.concat(), &[])
            };
            for (flags, given, expected) in [
                (SYN, 1416, most),
                (SYN | ACK, 9000, most),
                (SYN, 536, 536),
                (ACK, 1416, 1416),
            ] {
                let mut bytes = syn(flags, given);
                Packet::parse(&mut bytes).unwrap().clamp_mss(1400);
                assert_eq!(bytes, syn(flags, expected));
            }
        }
    }
}

#[test]
fn translation_looks_behind_extension_headers() {
    let build = |ends| {
        let headers = [[60, 0, 1, 4, 0, 0, 0, 0], [17, 0, 1, 4, 0, 0, 0, 0]].concat();
        ip(ends, 0, &[headers, udp_body(ends, b"data")].concat())
    };
    let new = ends("fd46::1", "fd00:a::10");
    assert_eq!(translated(build(v6()), new), build(new));
}

#[test]
fn udp_without_a_checksum_stays_so() {
    let build = |ends| ip(ends, 17, &[0, 1, 0, 2, 0, 9, 0, 0, 42]);
    let new = ends("100.127.0.1", "10.1.0.10");
    assert_eq!(translated(build(v4()), new), build(new));
}

#[test]
fn what_could_lead_elsewhere_is_refused() {
    use DropReason::{LinkControl, Malformed, SourceRouted};

    let routing = [17, 0, 0, 1, 0, 0, 0, 0];
    let mut source_route = ip(
        v4(),
        17,
        &[1, 131, 7, 4, 10, 0, 1, 20, 0, 1, 0, 2, 0, 8, 0, 0],
    );
    source_route[0] = 0x47;
    let error = unreachable(v6(), &udp(v6().reversed(), &[0; 16]));
    let split_error = [&[58, 0, 0, 1, 0, 0, 0, 1], &error[40..]].concat();
    let mut damaged = udp(v4(), b"data");
    damaged[8] ^= 1;
    for (mut bytes, reason) in [
        (source_route, SourceRouted),
        (ip(v6(), 43, &routing), SourceRouted),
        (
            ip(v6(), 51, &[[43, 0, 0, 0, 0, 0, 0, 0], routing].concat()),
            SourceRouted,
        ),
        (
            unreachable(v6(), &ip(v6().reversed(), 43, &routing)),
            SourceRouted,
        ),
        // A first fragment that leaves the rest of its headers to the second.
        (
            ip(
                v6(),
                44,
                &[60, 0, 0, 1, 0, 0, 0, 1, 43, 1, 0, 0, 0, 0, 0, 0],
            ),
            Malformed,
        ),
        (ip(v6(), 44, &split_error), Malformed),
        (unreachable(v4(), &udp(v6(), b"")), Malformed),
        (damaged, Malformed),
        (
            samples::icmp(v4(), [5, 1], [0, 0], 0, &udp(v4().reversed(), b"")),
            LinkControl,
        ),
        (
            samples::icmp(v6(), [0, 0], [137, 0], 0, &[0; 32]),
            LinkControl,
        ),
    ] {
        assert_eq!(Packet::parse(&mut bytes).err(), Some(reason), "{bytes:?}");
    }
}

#[test]
fn gre_is_version_0_with_the_packets_own_protocol() {
    let packet = udp(v4(), b"data");
    let outcome = |header: &[u8]| {
        gre::decapsulate(&mut [header, &packet].concat()).map(|inner| inner.bytes().to_vec())
    };
    let [high, low] = samples::checksum(&[&[0x80, 0, 8, 0][..], &packet].concat());
    for header in [
        &[0, 0, 8, 0][..],
        &[0x20, 0, 8, 0, 0, 0, 0, 9],
        &[0x80, 0, 8, 0, high, low, 0, 0],
    ] {
        assert_eq!(outcome(header), Ok(packet.clone()));
    }
    for header in [
        &[0, 1, 8, 0][..],
        &[0, 0, 0x86, 0xdd],
        &[0, 0, 0x65, 0x58],
        &[0x80, 0, 8, 0, !high, low, 0, 0],
    ] {
        assert_eq!(outcome(header), Err(DropReason::BadGre));
    }
}

#[test]
fn too_big_quotes_the_packet_and_never_answers_an_error() {
    for (ends, quoted) in [(v4(), 548), (v6(), 1232)] {
        let packet = udp(ends, &[7; 1440]);
        let answer = |mut bytes: Vec<u8>| {
            icmp::too_big(
                &Packet::parse(&mut bytes).unwrap(),
                1348,
                &mut [9; icmp::LONGEST],
            )
            .map(Vec::from)
        };
        let expected = samples::icmp(ends.reversed(), [3, 4], [2, 0], 1348, &packet[..quoted]);
        assert_eq!(answer(packet), Some(expected.clone()));
        assert_eq!(answer(expected), None);
    }
}

#[test]
fn ipv4_that_may_be_fragmented_is_split_to_fit() {
    let body = udp_body(v4(), &[7; 1400]);
    let split = |packet: &[u8]| cut(&Frame::parse(&mut framed(0, 0, packet)).unwrap(), 424);
    assert_eq!(
        split(&ip_with(v4(), 17, 7, 0, &body)),
        fragments(v4(), &body, 400)
    );
    let twice: Vec<_> = fragments(v4(), &body, 800)
        .iter()
        .flat_map(|piece| split(piece))
        .collect();
    assert_eq!(twice, fragments(v4(), &body, 400));
}

#[test]
fn without_offloads_nothing_is_joined() {
    let mut coalescer = Coalescer::new(Offloads {
        tcp: false,
        udp: false,
    });
    let mut counts = Vec::new();
    for mut bytes in [
        udp(v6(), b"a"),
        udp(v6(), b"b"),
        tcp(v6(), 1, ACK, &[], b"a"),
        tcp(v6(), 2, ACK, &[], b"b"),
    ] {
        coalescer.push(&Packet::parse(&mut bytes).unwrap(), |_, count| {
            counts.push(count)
        });
    }
    coalescer.flush(|_, count| counts.push(count));
    assert_eq!(counts, [1; 4]);
}

fn v4() -> Ends {
    ends("10.0.1.10", "10.1.0.10")
}

fn v6() -> Ends {
    ends("fd00:1::10", "fd00:a::10")
}

/// Two pairs of addresses, all of one family.
fn two_ends() -> impl Strategy<Value = (Ends, Ends)> {
    (any::<bool>(), any::<[u128; 4]>()).prop_map(|(v4, numbers)| {
        let [a, b, c, d] = numbers.map(|number| match v4 {
            true => Ipv4Addr::from(number as u32).into(),
            false => number.to_be_bytes().into(),
        });
        (
            Ends {
                source: a,
                destination: b,
            },
            Ends {
                source: c,
                destination: d,
            },
        )
    })
}

fn translated(mut bytes: Vec<u8>, ends: Ends) -> Vec<u8> {
    Packet::parse(&mut bytes).unwrap().translate(ends);
    bytes
}

fn fragments(ends: Ends, udp: &[u8], size: usize) -> Vec<Vec<u8>> {
    let piece = |(index, part): (usize, &[u8])| {
        let (offset, more) = (
            (index * size) as u16,
            u16::from((index + 1) * size < udp.len()),
        );
        if ends.source.is_ipv4() {
            return ip_with(ends, 17, 7, more << 13 | (offset / 8), part);
        }
        let [high, low] = (offset | more).to_be_bytes();
        ip(ends, 44, &[&[17, 0, high, low, 0, 0, 0, 7], part].concat())
    };
    udp.chunks(size).enumerate().map(piece).collect()
}

fn framed(kind: u8, size: usize, packet: &[u8]) -> Vec<u8> {
    let mut header = [0; offload::HEADER];
    header[1] = kind;
    header[4..6].copy_from_slice(&(size as u16).to_ne_bytes());
    [&header, packet].concat()
}

/// The inner packets that a frame is sent as.
fn cut(frame: &Frame, limit: usize) -> Vec<Vec<u8>> {
    let mut datagrams: Vec<Vec<u8>> = Vec::new();
    segment::encapsulate(frame, limit, &mut datagrams);
    datagrams
        .iter_mut()
        .map(|datagram| gre::decapsulate(datagram).unwrap().bytes().to_vec())
        .collect()
}

fn cut_again(mut frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames
        .iter_mut()
        .flat_map(|frame| cut(&Frame::parse(frame).unwrap(), 1500))
        .collect()
}

fn coalesced(packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut coalescer = Coalescer::new(Offloads {
        tcp: true,
        udp: true,
    });
    let mut frames = Vec::new();
    for packet in packets {
        coalescer.push(&Packet::parse(&mut packet.clone()).unwrap(), |frame, _| {
            frames.push(frame.to_vec())
        });
    }
    coalescer.flush(|frame, _| frames.push(frame.to_vec()));
    frames
}
