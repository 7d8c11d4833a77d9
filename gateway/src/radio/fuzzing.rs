//! The check of the fuzz target `at`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use super::at::dialogue::{Dialogue, Heard};
use super::at::parse::{self, Fields};

/// Whatever a module sends reads the same however it is cut, gives no value that is out of range,
/// and does not spoil the next command.
pub fn at(sent: &[u8]) {
    for command in ["AT+C5GREG?", "AT+CGCONTRDP=1", "AT+CPIN?"] {
        let hear = |size: usize| {
            let mut dialogue = Dialogue::default();
            dialogue.begin(command, sent.len().is_multiple_of(2));
            let pieces = sent.chunks(size).flat_map(|piece| dialogue.feed(piece));
            (pieces.collect::<Vec<_>>(), dialogue)
        };
        let (heard, mut dialogue) = hear(usize::MAX);
        assert_eq!(heard, hear(1 + sent.len() % 7).0);
        let is_reply = |heard: &&Heard| matches!(heard, Heard::Reply(_));
        assert!(heard.iter().filter(is_reply).count() <= 1);

        dialogue.feed(b"\r\n");
        dialogue.begin("AT+CFUN?", true);
        let reply = Heard::Reply(Ok(vec!["1".into()]));
        assert_eq!(dialogue.feed(b"+CFUN: 1\r\nOK\r\n"), [reply]);
    }

    let text = String::from_utf8_lossy(sent);
    let lines = (text.lines()).map(|line| line.split_once(':').map_or(line, |(_, rest)| rest));
    lines.clone().for_each(values_are_in_range);
    let fields: Vec<_> = lines.map(Fields::new).collect();
    if let Ok(bearer) = parse::bearer(&fields).checked() {
        assert!(!bearer.addresses.is_empty());
        for address in [bearer.addresses, bearer.gateways, bearer.dns, bearer.pcscf].concat() {
            assert!(!address.is_unspecified() && !address.is_multicast());
        }
    }
}

fn values_are_in_range(text: &str) {
    let nci = parse::registration(text).and_then(|registration| registration.nci);
    assert!(nci.is_none_or(|nci| nci < 1 << 36));
    let rsrp = parse::signal(text).rsrp_dbm;
    assert!(rsrp.is_none_or(|rsrp| (-157..=-30).contains(&rsrp)));
    let sd = parse::slice(text.trim()).and_then(|slice| slice.sd);
    assert!(sd.is_none_or(|sd| sd < 0xFF_FFFF));
    for plmn in parse::networks(text) {
        // It goes back to the module between quotes.
        assert!(plmn.digits().bytes().all(|byte| byte.is_ascii_digit()));
        assert!((5..=6).contains(&plmn.digits().len()));
    }
}

#[test]
fn damaged_replies() {
    frmcs_mutations::run("at", at).unwrap();
}
