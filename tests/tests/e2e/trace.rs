//! The flight recorder, as `frmcs-gateway trace` and Wireshark show it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use frmcs_tests::{Family, GATEWAY, Lab, Player, output_of, wait};
use obapp_api::LoginRequest;
use serde_json::json;

#[test]
fn a_story_follows_its_session_through_a_redirection_and_a_move() -> Result<()> {
    let lab = Lab::up()?;
    let trace = |arguments: &[&str]| lab.gateway_command(GATEWAY, "trace", arguments);
    assert!(trace(&[])?.contains("no session"));
    let (etcs, ato) = (Player::ready(&lab, "etcs")?, Player::ready(&lab, "ato")?);
    let other = ato.open("ato-ts", Family::V6)?.session_id.to_string();
    let session = etcs.open("rbc-a", Family::V6)?.session_id;
    let id = session.to_string();
    lab.set("radio0", "coverage", json!([]))?;
    lab.await_session(session, "move", |s| {
        s["radio"] == "radio1" && s["legs"] == 1
    })?;
    lab.await_session(session, "be open", |s| s["state"] == "open")?;
    etcs.close(session)?;

    let story = trace(&[&id[..8]])?;
    assert_in_order(
        &story,
        &[
            "ended: the application closed the session",
            "openSession remoteId=id031123.ty01.cc00c.ertms",
            "new leg on radio0",
            "INVITE",
            "300 ",
            "ACK",
            "INVITE",
            "200 OK",
            "openSessionFinalAnswerNotif",
            "radio0: ",
            "REGISTER",
            "new leg on radio1",
            "INVITE",
            "moved to the new leg on radio1",
            "closeSession",
        ],
    );
    assert!(!trace(&[&id, "--full"])?.contains("ato-"));
    let list = trace(&[])?;
    assert_in_order(&list, &[&other[..8], "not ended", &id[..8], "ended: "]);

    // The far end heard of its calls before it had a session for them.
    let far_list = lab.gateway_command("trackside-a", "trace", &[])?;
    let line = far_list.lines().find(|line| line.contains("rbc-a from"));
    let far_id = &line.context("the RBC has no session")?[..8];
    let far = lab.gateway_command("trackside-a", "trace", &[far_id])?;
    let steps = ["INVITE", "incomingSessionNotif", "answerSession", "200 OK"];
    assert_in_order(&far, &[&steps[..], &["INVITE", "moved"]].concat());

    let unknown = trace(&["no-such"]).unwrap_err().to_string();
    assert!(unknown.contains("knows no session"), "{unknown}");
    Ok(())
}

#[test]
fn wireshark_reads_the_recording_and_finds_no_secret() -> Result<()> {
    const PIN: &str = "73915582";
    let pin_file = tempfile::NamedTempFile::new()?;
    fs::write(&pin_file, PIN)?;
    let patch = format!("radios.radio1.pin = {{ file = {:?} }}", pin_file.path());
    let options = ["--transport", "udp"];
    let lab = Lab::with(&options).gateway_config(&patch).up()?;
    let trace = |arguments: &[&str]| lab.gateway_command(GATEWAY, "trace", arguments);
    lab.set("radio1", "pin", PIN)?;
    lab.set("radio1", "keep-echo", true)?;
    lab.tell("radio1", "reset")?;
    wait::until_true("the PIN to be entered", || {
        Ok(trace(&["--all"])?.contains("AT+CPIN=removed"))
    })?;
    lab.await_ready(GATEWAY)?;
    let tcms = Player::ready(&lab, "tcms")?;
    let password = fs::read_to_string(lab.path().join("secrets/driver-1"))?;
    let login = LoginRequest::new("driver-1@home.example".parse()?, password);
    assert!(tcms.call(tcms.binding.log_in(&login))?.logged_in);
    let etcs = Player::ready(&lab, "etcs")?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    etcs.await_transition()?;
    etcs.open("rbc-b", Family::V6)?;

    let file = lab.path().join("all.pcapng");
    trace(&["--pcapng", file.to_str().context("not UTF-8")?])?;
    let tshark = |arguments: &[&str]| {
        output_of(Command::new("tshark").arg("-nr").arg(&file).args(arguments))
    };
    let decoded = tshark(&["-V"])?;
    for expected in [
        "Request-Line: INVITE sip:mcdata@abroad.example SIP/2.0",
        "Status-Code: 300",
        "Media Protocol: udp",
        "eXtensible Markup Language",
        "IPv6 Src: fd00:20::2",
        "Digest Authentication Response: \"removed\"",
        "access_token: removed",
        "OBapp from tcms: logIn mcId=driver-1@home.example",
        "AT+CPIN=removed",
    ] {
        assert!(decoded.contains(expected), "Wireshark shows no {expected}");
    }
    assert_eq!(tshark(&["-Y", "!(sip || syslog)"])?, "");
    let faulty = "_ws.malformed || _ws.expert.severity >= warning";
    let complaints = tshark(&["-Y", faulty, "-T", "fields", "-e", "_ws.expert.message"])?;
    // It wants an RTP payload number in `a=fmtp:MCDATA`, which RFC 8866 5.14 asks only of RTP.
    let is_about_fmtp = |line| line == "Invalid media format";
    assert!(complaints.lines().all(is_about_fmtp), "{complaints}");

    // Every token of the lab begins as the base64 of a JSON object does.
    let mut secrets = vec!["eyJ".to_owned(), format!("\"{PIN}")];
    secrets.extend([&etcs, &tcms].map(|player| player.binding.dynamic_id().to_string()));
    for file in fs::read_dir(lab.path().join("secrets"))? {
        secrets.push(fs::read_to_string(file?.path())?);
    }
    let bytes = String::from_utf8_lossy(&fs::read(&file)?).into_owned();
    let text = trace(&["--full"])?;
    for line in text.lines().chain(bytes.lines()) {
        let leak = secrets.iter().find(|secret| line.contains(*secret));
        assert_eq!(leak, None, "{line}");
    }
    for name in ["code", "code_verifier", "refresh_token", "subject_token"] {
        let start = format!("    {name}: ");
        let mut values: Vec<_> = (text.lines().filter_map(|l| l.strip_prefix(&start))).collect();
        values.dedup();
        assert_eq!(values, ["removed"], "{name}");
    }
    Ok(())
}

fn assert_in_order(text: &str, pieces: &[&str]) {
    let mut rest = text;
    for piece in pieces {
        let (_, after) = rest.split_once(piece).unwrap_or_default();
        assert!(rest.contains(piece), "no {piece:?} in its place in\n{text}");
        rest = after;
    }
}
