//! Super-loose coupling: a device that knows nothing of OBapp.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use frmcs_tests::plan::{ECHO_PORTS, LEGACY_REMOTE};
use frmcs_tests::{GATEWAY, Lab, Numbered, PATIENCE, udp_to};
use serde_json::{Value, json};

#[test]
fn a_link_opens_on_its_first_packet_closes_when_idle_and_opens_again() -> Result<()> {
    let lab = with_links("idle = '3s'")?;
    assert_eq!(lab.status(GATEWAY)?["sessions"], json!([]));
    for address in LEGACY_REMOTE.both() {
        echo_without_retry(&lab, address)?;
    }
    await_closed(&lab)?;
    for address in LEGACY_REMOTE.both() {
        fetch_page(&lab, address)?;
    }
    await_closed(&lab)?;

    // Traffic for longer than the idle time keeps one and the same session.
    let address = LEGACY_REMOTE.v6.into();
    echo_without_retry(&lab, address)?;
    let stream = Numbered::start(&lab.host("legacy")?, address)?;
    stream.await_echoes(1)?;
    let before = open_sessions(&lab.status(GATEWAY)?);
    stream.await_echoes(450)?;
    assert_eq!(before.len(), 1);
    assert_eq!(open_sessions(&lab.status(GATEWAY)?), before);
    stream.finish().flawless()?;

    // However soon after its opening the far end releases it.
    for _ in 0..3 {
        lab.tell("tcms-ground", "release")?;
        await_closed(&lab)?;
        echo_without_retry(&lab, address)?;
    }
    assert_eq!(lab.dropped("no-leg")?, 0);
    Ok(())
}

#[test]
fn an_always_open_link_needs_no_packet_and_comes_back_after_a_release() -> Result<()> {
    let lab = with_links("open = 'always'")?;
    let await_both = |unlike: &[Value]| {
        let status = lab.await_status(GATEWAY, "open both links", |status| {
            let open = open_sessions(status);
            open.len() == 2 && open.iter().all(|id| !unlike.contains(id))
        });
        status.map(|status| open_sessions(&status))
    };
    let first = await_both(&[])?;
    lab.tell("tcms-ground", "release")?;
    await_both(&first)?;
    for address in LEGACY_REMOTE.both() {
        fetch_page(&lab, address)?;
    }

    // The link is the device's alone.
    let before = lab.dropped("no-session")?;
    for address in LEGACY_REMOTE.both() {
        udp_to(&lab.host("tcms")?, SocketAddr::new(address, ECHO_PORTS[0]))?.send(b"not mine")?;
    }
    lab.await_dropped("no-session", before + 2)?;
    assert_eq!(lab.tell("tcms-ground", "state")?["datagrams"], 0);
    Ok(())
}

/// A link to `tcms-ground` in each family.
fn with_links(setting: &str) -> Result<Lab> {
    let [v6, v4] = (LEGACY_REMOTE.both())
        .map(|address| format!("{{ remote = 'tcms-ground', address = '{address}', {setting} }}"));
    let patch = format!("applications.legacy.links = [{v6}, {v4}]");
    Lab::with(&[]).gateway_config(&patch).up()
}

/// One datagram, sent once: its echo shows that it was not lost.
fn echo_without_retry(lab: &Lab, remote: IpAddr) -> Result<()> {
    let socket = udp_to(&lab.host("legacy")?, SocketAddr::new(remote, ECHO_PORTS[0]))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.send(b"the first")?;
    let mut echo = [0; 16];
    let length = socket.recv(&mut echo)?;
    assert_eq!(&echo[..length], b"the first");
    Ok(())
}

fn fetch_page(lab: &Lab, remote: IpAddr) -> Result<()> {
    let url = format!("http://{}/", SocketAddr::new(remote, 80));
    let page = lab.run("legacy", &["curl", "-fsS", "--noproxy", "*", "-m60", &url])?;
    assert!(page.contains("<h1>TCMS ground</h1>"), "{page}");
    Ok(())
}

fn await_closed(lab: &Lab) -> Result<()> {
    lab.await_sessions("tcms-ground", 0)?;
    let closed = |status: &Value| status["sessions"] == json!([]);
    lab.await_status(GATEWAY, "close its links", closed)
        .map(drop)
}

fn open_sessions(status: &Value) -> Vec<Value> {
    let sessions = status["sessions"].as_array().into_iter().flatten();
    let open = sessions.filter(|session| session["state"] == "open");
    open.map(|session| session["sessionId"].clone()).collect()
}
