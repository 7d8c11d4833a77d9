//! The same sessions over each SIP transport, address family and kind of server.

use anyhow::Result;
use frmcs_tests::{Connection, FAMILIES, Lab, Player};
use serde_json::{Value, json};

#[test]
fn sip_over_udp_and_ipv6() -> Result<()> {
    transport("udp", "ipv6")
}

#[test]
fn sip_over_udp_and_ipv4() -> Result<()> {
    transport("udp", "ipv4")
}

#[test]
fn sip_over_tcp_and_ipv6() -> Result<()> {
    transport("tcp", "ipv6")
}

#[test]
fn sip_over_tcp_and_ipv4() -> Result<()> {
    transport("tcp", "ipv4")
}

#[test]
fn sip_over_tls_and_ipv6() -> Result<()> {
    transport("tls", "ipv6")
}

#[test]
fn sip_over_tls_and_ipv4() -> Result<()> {
    transport("tls", "ipv4")
}

#[test]
fn fixed_interfaces_serve_as_radios() -> Result<()> {
    sessions_work(&Lab::with(&["--radios", "fixed"]).up()?)
}

#[test]
fn md5_digest_without_qop() -> Result<()> {
    sessions_work(&with_server(&json!({ "digest": "MD5", "qop": false }))?)
}

#[test]
fn a_server_that_challenges_every_request_with_407() -> Result<()> {
    sessions_work(&with_server(
        &json!({ "digest": "SHA-256", "challenge-all": true }),
    )?)
}

#[test]
fn a_server_that_relays_the_media() -> Result<()> {
    let lab = with_server(&json!({ "relay": true }))?;
    // With the direct way cut, only the relay can carry the packets.
    for (version, prefix) in [("-6", "fd00:10:1::/64"), ("-4", "10.10.1.0/24")] {
        for radio in ["radio0", "radio1"] {
            lab.run(radio, &["ip", version, "route", "add", "blackhole", prefix])?;
        }
    }
    sessions_work(&lab)
}

fn transport(transport: &str, ip_type: &str) -> Result<()> {
    let lab = Lab::with(&["--transport", transport, "--ip-type", ip_type]).up()?;
    sessions_work(&lab)?;
    let state = lab.tell("home", "state")?;
    let etcs = state["registrations"]["etcs-1"].to_string().to_lowercase();
    let pool = if ip_type == "ipv6" {
        "fd00:10:100:"
    } else {
        "10.10.100."
    };
    assert!(etcs.contains(transport) && etcs.contains(pool), "{state}");
    Ok(())
}

fn with_server(settings: &Value) -> Result<Lab> {
    Lab::with(&["--domain-settings", &settings.to_string()]).up()
}

/// A session in each inner family, and a BYE in each direction.
fn sessions_work(lab: &Lab) -> Result<()> {
    let etcs = Player::ready(lab, "etcs")?;
    for (family, train_hangs_up) in FAMILIES.into_iter().zip([true, false]) {
        let session = etcs.open("rbc-a", family)?;
        Connection::open(&etcs.host, session.destination)?.exchange(100_000)?;
        if train_hangs_up {
            etcs.close(session.session_id)?;
        } else {
            lab.tell("rbc-a", "release")?;
            etcs.await_closure(session.session_id)?;
        }
        lab.await_sessions("rbc-a", 0)?;
    }
    Ok(())
}
