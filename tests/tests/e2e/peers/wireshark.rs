//! Wireshark's dissectors on all that the train's radios carry during the journey.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::Result;
use frmcs_tests::{GATEWAY, Lab, output_of, plan, udp_to, wait};

use super::{await_line, journey, patient, start};

const CAPTURE: &str = "radios.pcapng";
const LAST_PACKET: &[u8] = b"the journey is over";
/// Wireshark 4.0 takes only an RTP payload number after `a=fmtp:`. RFC 8866 has any token there
/// (6.15 and 9), which repeats a format of the `m=` line: in IPcon that is MCDATA (TS 24.582 13.5).
const FMTP_COMPLAINT: &str = "Invalid media format";

#[test]
fn peer_tshark_finds_nothing_malformed_in_the_journey() -> Result<()> {
    // With UDP the large requests go over TCP, so both are seen.
    let lab = patient(&["--transport", "udp"]).up()?;
    capture_journey(&lab)?;

    // A tunnel has no well-known port: as for any peer, the SDP says where it is.
    let ports = fields(&lab, &[], "sdp", &["sdp.media.port"])?;
    let ports = BTreeSet::from_iter(ports.lines());
    let tunnels = Vec::from_iter(ports.iter().map(|port| format!("-dudp.port=={port},gre")));
    let columns = [
        "frame.number",
        "sdp.media_attr",
        "_ws.expert.message",
        "_ws.expert.group",
        "frame.protocols",
        "sip.Method",
    ];
    let frames = fields(&lab, &tunnels, "frame", &columns)?;
    for expected in [
        ":udp:sip",
        ":tcp:sip",
        ":sdp",
        ":xml",
        ":udp:gre:ipv6:tcp",
        ":udp:gre:ip:tcp",
        "REGISTER",
        "PUBLISH",
        "SUBSCRIBE",
        "NOTIFY",
        "INVITE",
        "ACK",
        "BYE",
    ] {
        assert!(frames.contains(expected), "tshark shows no {expected}");
    }

    for frame in frames.lines() {
        let cells = Vec::from_iter(frame.split('\t'));
        let remarks = cells[2].split('|').zip(cells[3].split('|'));
        let faults = remarks.filter(|(_, group)| !group.is_empty() && !is_about_sequence(group));
        let faults = Vec::from_iter(faults.map(|(message, _)| message));
        let excused = cells[1].matches("fmtp:MCDATA ").count();
        let is_sound = faults.len() <= excused && faults.iter().all(|it| *it == FMTP_COMPLAINT);
        assert!(is_sound, "{frame}");
    }
    Ok(())
}

/// Wireshark also remarks on the course of a connection, such as its SYN or a repeated segment.
fn is_about_sequence(group: &str) -> bool {
    group.parse() == Ok(0x0200_0000)
}

fn capture_journey(lab: &Lab) -> Result<()> {
    lab.stop(GATEWAY)?;
    let line = [
        "dumpcap", "-q", "-i", "radio0", "-i", "radio1", "-w", CAPTURE,
    ];
    let dumpcap = start(lab, "dumpcap", &mut lab.on("backbone", &line)?)?;
    await_line(lab, "dumpcap", "File: ")?;
    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY)?;
    journey(lab)?;

    let discard = (plan::HOME.server().v6, 9).into();
    udp_to(&lab.host("radio0")?, discard)?.send(LAST_PACKET)?;
    wait::until_true("the capture to be written", || {
        let bytes = fs::read(lab.path().join(CAPTURE))?;
        Ok(bytes.windows(LAST_PACKET.len()).any(|it| it == LAST_PACKET))
    })?;
    dumpcap.terminate().map(drop)
}

/// A line for each frame that passes `filter`, with tabs between fields and bars between values.
fn fields(lab: &Lab, options: &[String], filter: &str, names: &[&str]) -> Result<String> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-nr").arg(lab.path().join(CAPTURE));
    tshark.args(["-Y", filter, "-Tfields", "-Eaggregator=|"]);
    output_of((tshark.args(options)).args(names.iter().map(|name| format!("-e{name}"))))
}
