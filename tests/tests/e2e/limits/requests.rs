//! The size, depth and rate of OBapp requests, and the events that an application leaves unread.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use frmcs_tests::{Background, GATEWAY, Lab, output_of, plan, player, wait};
use serde_json::{Value, json};

use super::{BEYOND_THE_CAP, KIB, MIB, beside_etcs, names, nested_json, padded, setup};
use crate::curl::Curl;

const REGISTRATION: &str = r#""appCategory": "tcms", "staticId": "tcms-1""#;
const PING: &str = r#""jsonrpc": "2.0", "id": 1, "method": "ping""#;

#[test]
fn a_body_may_have_64_kib_and_32_levels() -> Result<()> {
    size_and_depth(REGISTRATION, "dynamicId", |lab, file| {
        let mut curl = Curl::new(lab)?.certified("tcms", "/registrations")?;
        let output = curl.args(["-X", "POST", "-T"]).arg(file).output()?;
        Ok(String::from_utf8([output.stdout, output.stderr].concat())?)
    })
}

#[test]
fn a_websocket_message_may_have_64_kib_and_32_levels() -> Result<()> {
    size_and_depth(PING, "\"result\"", |lab, file| {
        let mut python = lab.on("tcms", &["/usr/bin/python3", &player("one_message.py")])?;
        output_of(python.arg(lab.path().join("lab.json")).arg(file))
    })
}

#[test]
fn an_application_gets_400_requests_at_once_and_200_a_second() -> Result<()> {
    let lab = setup(&[]).up()?;
    let mut flood = Curl::new(&lab)?.certified("tcms", "/keepalive?number=[1-1000]")?;
    flood.args(["--parallel", "-w", "\n%{http_code}\n"]);
    beside_etcs(&lab, |etcs| {
        let (start, mut granted) = (Instant::now(), 0);
        let answers = wait::until("a refusal", || {
            let answers = output_of(&mut flood)?;
            let count = |status| answers.lines().filter(|line| *line == status).count();
            assert_eq!(count("204") + count("429"), 1000, "{answers}");
            granted += count("204");
            Ok((count("429") > 0).then_some(answers))
        })?;
        let most = 400.0 + 200.0 * start.elapsed().as_secs_f64();
        assert!(
            (400..=most as usize).contains(&granted),
            "{granted} of {most}"
        );
        names(answers, "200 requests a second, in bursts of up to 400")?;
        (0..100).try_for_each(|_| etcs.call(etcs.binding.keepalive()))
    })
}

#[test]
fn past_1024_undelivered_events_the_application_must_bind_again() -> Result<()> {
    let unhurried = "limits.requests-per-second = 100000";
    let lab = setup(&[]).gateway_config(unhurried).up()?;
    let curl = Curl::new(&lab)?;
    beside_etcs(&lab, |_| {
        let id = bind_and_stop_listening(&lab, &curl)?;
        let check = || {
            anyhow::Ok(
                curl.request("tcms", "GET", &format!("/keepalive/{id}"), None)?
                    .0,
            )
        };
        for _ in 0..1024 / 64 {
            cause_events(&curl, &id, 64)?;
        }
        assert_eq!(check()?, 204);
        cause_events(&curl, &id, 1)?;
        assert_eq!(check()?, 401);
        lab.await_logged("more than the 1024 of limits.events")?;
        bind_and_stop_listening(&lab, &curl).map(drop)
    })
}

/// `send` gives the answer to the JSON in a file. That to an object of `fields` holds `success`.
fn size_and_depth(
    fields: &str,
    success: &str,
    send: impl Fn(&Lab, &Path) -> Result<String>,
) -> Result<()> {
    let lab = setup(&[]).up()?;
    let file = lab.path().join("request.json");
    let of_depth = |depth: usize| format!("{{{fields}, \"x\": {}}}", nested_json(depth - 1));
    beside_etcs(&lab, |_| {
        for (text, expected) in [
            (padded(&of_depth(32), 64 * KIB), success),
            (padded(&of_depth(32), 64 * KIB + 1), "64 KiB"),
            (padded(&of_depth(32), MIB), "64 KiB"),
            (of_depth(33), "limit of 32"),
            (of_depth(30_000), "limit of 32"),
        ] {
            fs::write(&file, text)?;
            names(send(&lab, &file)?, expected)?;
        }
        // The gateway stops reading this, and so the client may miss the refusal.
        fs::write(&file, padded(&of_depth(32), BEYOND_THE_CAP))?;
        let answer = send(&lab, &file)?;
        ensure!(!answer.contains(success), "{answer}");
        Ok(())
    })
}

/// Returns the `dynamicId`.
fn bind_and_stop_listening(lab: &Lab, curl: &Curl) -> Result<String> {
    let body = serde_json::from_str(&format!("{{{REGISTRATION}}}"))?;
    let (_, registration) = curl.request("tcms", "POST", "/registrations", Some(body))?;
    let id = registration["dynamicId"].as_str().context("no dynamicId")?;
    let await_stream = |open: bool| {
        lab.await_status(GATEWAY, "see the stream change", |status| {
            let mut bindings = status["bindings"].as_array().into_iter().flatten();
            bindings.any(|it: &Value| it["application"] == "tcms" && it["streamOpen"] == open)
        })
    };
    let mut events = curl.certified("tcms", &format!("/notifications/{id}/events"))?;
    let listener = Background::start(events.stdout(Stdio::null()))?;
    await_stream(true)?;
    drop(listener);
    await_stream(false)?;
    Ok(id.to_owned())
}

/// Each session gets one final answer: from the network, or else from being closed.
fn cause_events(curl: &Curl, id: &str, count: usize) -> Result<()> {
    let request = json!({
        "localAppIPAddress": plan::TRAIN_LAN.host(30).v6,
        "communicationCategory": "basic",
        "recipient": { "remoteId": "test.nobody" },
    });
    let mut open = curl.certified("tcms", &format!("/sessions/{id}?number=[1-{count}]"))?;
    let receipts = output_of(open.args(["-d", &request.to_string()]))?;
    assert_eq!(receipts.matches("inProgress").count(), count, "{receipts}");
    let closed = curl.request("tcms", "DELETE", &format!("/sessions/{id}"), None);
    closed.map(drop)
}
