//! The `[ops]` listener: metrics, health, and the status page in a real browser.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use anyhow::Result;
use frmcs_tests::{Connection, Family, GATEWAY, Lab, Numbered, PATIENCE, Player, output_of};

/// The whole answer to a request on the gateway's loopback.
fn answer(lab: &Lab, request: &str) -> Result<String> {
    let mut tcp = lab
        .host(GATEWAY)?
        .enter(|| Ok(TcpStream::connect("127.0.0.1:9780")?))?;
    tcp.set_read_timeout(Some(PATIENCE))?;
    write!(tcp, "{request}\r\n\r\n")?;
    let mut answer = String::new();
    tcp.read_to_string(&mut answer)?;
    Ok(answer)
}

/// Loads the status page in Chromium, lets it refresh itself a number of times, and then acts.
fn browse(lab: &Lab, action: &str) -> Result<String> {
    let profile = tempfile::tempdir()?;
    let flags = "timeout 120 chromium --headless --disable-gpu --disable-quic --no-first-run \
        --disable-background-networking --disable-component-update --disable-sync \
        --no-proxy-server --hide-scrollbars --window-size=1280,1330 --virtual-time-budget=60000";
    let mut chromium = lab.on(GATEWAY, &flags.split(' ').collect::<Vec<_>>())?;
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    if nix::unistd::geteuid().is_root() {
        chromium.arg("--no-sandbox");
    }
    output_of(chromium.args([action, "http://127.0.0.1:9780/"]))
}

/// With `FRMCS_SCREENSHOT=FILE`, this also takes the manual's picture.
#[test]
fn the_page_shows_the_train_in_chromium_with_names_as_text() -> Result<()> {
    let markup = "<img src=x onerror=alert(1)>";
    let denial = format!("applications.pki.access = [{{ action = 'deny', reason = '{markup}' }}]");
    let lab = Lab::with(&[]).trackside_config(&denial).up()?;
    let train = ["--train-number", "4711", "--vehicle-number", "91806193201"];
    lab.gateway_command(GATEWAY, "train-data", &train)?;
    let [etcs, ato, _tcms] = ["etcs", "ato", "tcms"].map(|name| Player::ready(&lab, name).unwrap());
    let _stream = Numbered::start(&etcs.host, etcs.open("rbc-a", Family::V6)?.destination)?;
    let session = ato.open("ato-ts", Family::V4)?;
    Connection::open(&ato.host, session.destination)?.exchange(300_000)?;
    lab.set("radio1", "coverage", serde_json::json!([]))?;
    lab.await_alarm("radio-down")?;
    if let Ok(file) = std::env::var("FRMCS_SCREENSHOT") {
        browse(&lab, &format!("--screenshot={file}"))?;
    }

    assert!(etcs.open("pki", Family::V6).is_err());
    let page = browse(&lab, "--dump-dom")?;
    for shown in [
        "Partly in service",
        "Radio down: radio1",
        " dBm",
        ">4711<",
        "abroad.example",
        "etcs-1@home.example",
        "id00abcd.ty02.cc00c.ertms",
        "to id031123.ty01.cc00c.ertms",
        "bit/s",
        // The top of a trend, which only traffic reaches.
        ",3.0",
        "session open",
        "&lt;img src=x onerror=alert(1)&gt;",
    ] {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
    assert!(!page.contains("<img") && !page.contains("undefined") && !page.contains("NaN"));
    Ok(())
}

/// Prints each sample as Prometheus's own parser reads it.
const PARSER: &str = "
import sys
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse
for family in parse(open(sys.argv[1]).read()):
    for sample in family.samples:
        print(sample.name, *sample.labels.values(), f'= {sample.value}')
";

fn metrics(lab: &Lab) -> Result<BTreeMap<String, f64>> {
    let file = lab.path().join("metrics");
    fs::write(&file, lab.ops_page("/metrics")?)?;
    let samples = output_of(
        Command::new("/usr/bin/python3")
            .args(["-c", PARSER])
            .arg(file),
    )?;
    let samples = samples.lines().filter_map(|line| line.split_once(" = "));
    samples
        .map(|(series, value)| Ok((series.to_owned(), value.parse()?)))
        .collect()
}

#[test]
fn metrics_follow_the_traffic_and_sessions_add_no_series() -> Result<()> {
    let lab = Lab::up()?;
    let before = metrics(&lab)?;
    let etcs = Player::ready(&lab, "etcs")?;
    etcs.open("rbc-b", Family::V4)?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(100_000)?;
    let after = metrics(&lab)?;

    for (series, was, is) in [
        ("frmcs_ready", 1.0, 1.0),
        ("frmcs_radio_up radio1", 1.0, 1.0),
        ("frmcs_domain_serving abroad", 0.0, 0.0),
        ("frmcs_clients_ready etcs home", 1.0, 1.0),
        ("frmcs_aliases_active etcs", 1.0, 1.0),
        ("frmcs_application_bound etcs", 0.0, 1.0),
        ("frmcs_sessions etcs open", 0.0, 2.0),
    ] {
        assert_eq!((before[series], after[series]), (was, is), "{series}");
    }
    assert!(after["frmcs_traffic_bytes_total received"] > 100_000.0);
    assert!(after["frmcs_radio_rsrp_dbm radio0"] < -40.0);
    let new = after.keys().filter(|series| !before.contains_key(*series));
    let new: Vec<_> = new.filter(|series| !series.contains("dropped")).collect();
    assert_eq!(
        new,
        ["frmcs_certificate_expiry_timestamp_seconds applications.etcs"]
    );
    let manual = include_str!("../../../docs/operations.md");
    for name in after.keys().filter_map(|series| series.split(' ').next()) {
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not in the manual"
        );
    }
    Ok(())
}

#[test]
fn the_listener_is_read_only_and_for_loopback_unless_told_otherwise() -> Result<()> {
    let lab = Lab::small()?;
    for (request, status) in [
        ("GET /health HTTP/1.1\r\nHost: localhost:8000", 200),
        ("GET /status.json HTTP/1.1\r\nHost: [::1]:9780", 200),
        (
            "GET /status.json HTTP/1.1\r\nHost: rebound.example:9780",
            403,
        ),
        ("GET /metrics HTTP/1.1\r\nHost: localhost.example", 403),
        ("GET /status.json HTTP/1.0", 403),
        ("POST / HTTP/1.1\r\nHost: localhost", 405),
        ("GET /../gateway.toml HTTP/1.1\r\nHost: localhost", 404),
    ] {
        let answer = answer(&lab, request)?;
        assert!(
            answer[8..].starts_with(&format!(" {status} ")),
            "{request}: {answer}"
        );
        assert!(answer.contains("content-security-policy: default-src 'none';"));
    }
    let from_the_lan = || {
        lab.run(
            "tcms",
            &[
                "curl",
                "-sSf",
                "--noproxy",
                "*",
                "http://10.0.1.1:9780/health",
            ],
        )
    };
    assert!(from_the_lan().is_err());

    lab.patch_config(GATEWAY, "ops.listen = ['127.0.0.1:9780', '10.0.1.1:9780']")?;
    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY)?;
    assert_eq!(from_the_lan()?, "healthy\n");
    lab.run(GATEWAY, &["ip", "link", "del", "frmcs0"])?;
    frmcs_tests::wait::until_true("health to fail", || {
        Ok(answer(&lab, "GET /health HTTP/1.1\r\nHost: localhost")?.starts_with("HTTP/1.1 503"))
    })
}
