//! The reading of what modules send, by example and by seeded property tests.

use std::net::{IpAddr, Ipv6Addr};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::radio::at::dialogue::{Dialogue, Heard, Refusal};
use crate::radio::at::parse::{self, Fields};

const REPLY: &str = r#"2,1,"00A1B2","00000C3D4",11"#;
const UNSOLICITED: [(&str, Option<Heard>); 14] = [
    (
        r#"+C5GREG: 1,"00A1B2","00000C3D4",11"#,
        Some(Heard::Changed),
    ),
    ("+C5GREG: 5,000001,00000C3D4,11", Some(Heard::Changed)),
    ("+C5GREG: 1", Some(Heard::Changed)),
    ("+C5GREG: 2", Some(Heard::Lost)),
    (r#"+C5GREG: 2,"1","1",11"#, Some(Heard::Lost)),
    ("+CGEV: NW PDN DEACT 1", Some(Heard::Lost)),
    ("+CGEV: NW PDN DEACT 11", Some(Heard::Changed)),
    ("+CGEV: NW DEACT 1,7,0", Some(Heard::Changed)),
    (r#"+CGEV: NW DEACT "IP","10.45.0.7",1"#, Some(Heard::Lost)),
    ("+CGEV: ME DETACH", Some(Heard::Lost)),
    ("+CPIN: NOT READY", Some(Heard::Lost)),
    ("\0RDY", Some(Heard::Lost)),
    ("+QIND: SMS DONE", None),
    ("AT+C5GREG?", None),
];

fn asked(command: &str) -> Dialogue {
    let mut dialogue = Dialogue::default();
    dialogue.begin(command, true);
    dialogue
}

fn reply() -> Heard {
    Heard::Reply(Ok(vec![REPLY.into()]))
}

#[test]
fn an_unsolicited_registration_is_not_taken_for_the_reply() {
    let input = format!(
        "\r\n{}\r\n\r\n+C5GREG: {REPLY}\r\n\r\nOK\r\n",
        UNSOLICITED[0].0
    );
    assert_eq!(
        asked("AT+C5GREG?").feed(input.as_bytes()),
        [Heard::Changed, reply()]
    );
    let registration = parse::registration(REPLY).unwrap();
    assert_eq!(
        (registration.state, registration.nci),
        (Ok(()), Some(0xC3D4))
    );
}

#[test]
fn an_unsolicited_line_before_ok_loses_neither() {
    let input = format!("\r\n+C5GREG: {REPLY}\r\n\r\n+C5GREG: 2\r\n\r\nOK\r\n");
    assert_eq!(
        asked("AT+C5GREG?").feed(input.as_bytes()),
        [Heard::Lost, reply()]
    );
}

#[test]
fn a_late_ok_and_an_endless_line_are_passed_over() {
    let input = format!(
        "OK\r\n+C5GREG: 2,1,{}\r\n+C5GREG: {REPLY}\r\nOK\r\nOK\r\n",
        "9".repeat(100_000)
    );
    assert_eq!(asked("AT+C5GREG?").feed(input.as_bytes()), [reply()]);
}

#[test]
fn errors_are_read_as_numbers_or_words() {
    for (line, code) in [
        ("ERROR", None),
        ("+CME ERROR: 16", Some(16)),
        ("+CME ERROR: Incorrect password", Some(16)),
    ] {
        let heard = asked("AT+CPIN=\"1\"").feed(format!("{line}\r").as_bytes());
        assert_eq!(heard, [Heard::Reply(Err(Refusal(code)))]);
    }
}

#[test]
fn dotted_ipv6_is_not_ipv4() {
    let address = parse::address("32.1.13.184.0.0.0.0.0.0.0.0.0.0.0.7");
    assert_eq!(address, "2001:db8::7".parse().ok());
    for wrong in ["", "1.2.3", "1.2.3.4.5", "1.2.3.256", "fd00:::1"] {
        assert_eq!(parse::address(wrong), None, "{wrong}");
    }
}

#[test]
fn a_scan_leaves_out_forbidden_networks_and_keeps_leading_zeros() {
    let found = parse::networks(
        r#"(2,"A (B, C)","A","00101",11),(3,"D","D","00102",11),(1,"","","001001"),,(0,1,2,3,4),(0-2)"#,
    );
    assert_eq!(
        found,
        ["001-01", "001-001"].map(|plmn| plmn.parse().unwrap())
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(27_007),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_interleaving_in_any_pieces_reads_the_same(
        others in prop::collection::vec(prop::sample::select(UNSOLICITED.to_vec()), 0..8),
        place: prop::sample::Index,
        ending in prop::sample::select(vec!["\r", "\n", "\r\n", "\r\r\n\r\n"]),
        piece in 1..40usize,
    ) {
        let own = format!("+C5GREG: {REPLY}");
        let mut lines: Vec<&str> = others.iter().map(|(line, _)| *line).collect();
        lines.insert(place.index(lines.len() + 1), &own);
        let input = [&lines.join(ending), ending, "OK", ending].concat();
        let mut dialogue = asked("AT+C5GREG?");
        let heard: Vec<_> = input.as_bytes().chunks(piece).flat_map(|bytes| dialogue.feed(bytes)).collect();
        let expected: Vec<_> = others.into_iter().filter_map(|(_, heard)| heard).chain([reply()]).collect();
        prop_assert_eq!(heard, expected);
    }

    #[test]
    fn noise_does_not_spoil_the_next_command(noise: Vec<u8>) {
        let mut dialogue = asked("AT+CPIN?");
        dialogue.feed(&noise);
        dialogue.feed(b"\r\n");
        dialogue.begin("AT+C5GREG?", true);
        prop_assert_eq!(dialogue.feed(format!("+C5GREG: {REPLY}\r\nOK\r\n").as_bytes()), [reply()]);
    }

    #[test]
    fn an_address_reads_the_same_in_every_notation(bytes: [u8; 16], mask: [u8; 16], gap in " {0,2}") {
        let dotted = |bytes: &[u8]| bytes.iter().map(u8::to_string).collect::<Vec<_>>().join(".");
        let (v6, v4) = (Ipv6Addr::from(bytes), IpAddr::from(*bytes.first_chunk::<4>().unwrap()));
        for (text, expected) in [
            (dotted(&bytes), IpAddr::from(v6)),
            (dotted(&[bytes, mask].concat()), v6.into()),
            (format!("{v6}/64"), v6.into()),
            (format!("{v6} {}", Ipv6Addr::from(mask)), v6.into()),
            (dotted(&bytes[..4]), v4),
            (dotted(&bytes[..8]), v4),
        ] {
            let line = format!("1,{gap}5,{gap}\"a,b\",{gap}\"{text}\"{gap},,");
            prop_assert_eq!(parse::bearer([&Fields::new(&line)]).addresses, [expected]);
        }
    }

    #[test]
    fn odd_fields_give_nothing_out_of_range(text in r#"([0-9A-F]{0,12}|[-,,,"().:;/ é]){0,40}"#) {
        let nci = parse::registration(&text).and_then(|registration| registration.nci);
        prop_assert!(nci.is_none_or(|nci| nci < 1 << 36));
        prop_assert!(parse::signal(&text).rsrp_dbm.is_none_or(|rsrp| (-157..=-30).contains(&rsrp)));
        prop_assert!(parse::networks(&text).iter().all(|plmn| text.replace('-', "").contains(plmn.digits())));
        if let Ok(bearer) = parse::bearer([&Fields::new(&text)]).checked() {
            prop_assert!(!bearer.addresses[0].is_unspecified());
        }
    }
}
