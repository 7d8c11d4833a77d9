//! What must not get through, and that trying disturbs nothing else.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail};
use frmcs_tests::{
    Application, Connection, FAMILIES, Family, GATEWAY, Lab, PATIENCE, Player, plan,
};
use obapp_api::{FinalAnswer, SessionCause};

#[test]
fn an_unknown_alias_fails_with_its_cause() -> Result<()> {
    // With the gateway's own time-out out of reach, only the network's refusal can end the wait.
    let patient = Lab::with(&[]).gateway_config("timers.session-setup = '60s'");
    let lab = patient.up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.request("id0fffff.ty01.cc00c.ertms", Family::V6)?;
    let FinalAnswer::Failed(end) = etcs.await_answer(session)? else {
        bail!("the session did not fail");
    };
    assert_eq!(end.cause, SessionCause::RemoteNotReachable);
    assert!(end.detail.contains("called party"), "{}", end.detail);
    assert_eq!(etcs.call(etcs.binding.sessions())?, []);
    etcs.open("rbc-a", Family::V6).map(drop)
}

#[test]
fn a_wrong_password_is_reported_and_holds_up_no_other_client() -> Result<()> {
    wrong_password("driver-1", "tcms-1", "password")
}

#[test]
fn a_wrong_sip_password_is_reported_too() -> Result<()> {
    wrong_password("tcms-1", "driver-1", "SIP registration failed: 403")
}

/// TCMS logs in with the password of one user, and registers with that of another.
fn wrong_password(for_idms: &str, for_sip: &str, reason: &str) -> Result<()> {
    let patch = format!(
        "[[applications.tcms.users]]
        mc-id = 'tcms-1@home.example'
        password.file = 'secrets/{for_idms}'
        sip-password.file = 'secrets/{for_sip}'"
    );
    let lab = Lab::with(&["--no-wait"]).gateway_config(&patch).up()?;
    let status = lab.await_status(GATEWAY, "say why TCMS has no service", |status| {
        let mut clients = status["clients"].as_array().into_iter().flatten();
        clients.any(|client| {
            client["application"] == "tcms" && client["problem"].to_string().contains(reason)
        })
    })?;
    assert_eq!(status["ready"], false);

    let tcms = Application::new(&lab, "tcms")?.bind()?;
    tcms.await_availability(false)?;
    let refusal = tcms.open("tcms-ground", Family::V4).err();
    let error = refusal.context("TCMS has a session")?;
    assert!(error.to_string().contains("NotRe"), "{error}");

    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    Ok(())
}

#[test]
fn packets_from_a_host_with_no_session_are_dropped() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    for (round, family) in (1..).zip(FAMILIES) {
        let session = etcs.open("rbc-a", family)?;
        let rbc = SocketAddr::new(session.destination, plan::ECHO_PORTS[0]);
        let dropped = lab.dropped("no-session")?;
        let intruder = lab.host("tcms")?.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
        for _ in 0..3 {
            intruder.send_to(b"not mine", rbc)?;
        }
        lab.await_dropped("no-session", dropped + 3)?;

        let own = etcs.host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
        own.set_read_timeout(Some(PATIENCE))?;
        own.send_to(b"mine", rbc)?;
        assert_eq!(own.recv(&mut [0; 16])?, 4);
        assert_eq!(lab.tell("rbc-a", "state")?["datagrams"], round);
        etcs.close(session.session_id)?;
    }
    Ok(())
}

#[test]
fn tunnel_packets_from_a_stranger_are_dropped() -> Result<()> {
    let lab = Lab::up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let IpAddr::V6(rbc) = session.destination else {
        bail!("an IPv6 session has an IPv4 destination");
    };
    let received = || anyhow::Ok(lab.run("etcs", &["grep", "Icmp6InEchos\\b", "/proc/net/snmp6"])?);
    let before = received()?;

    let tunnel = tunnel_socket(&lab)?;
    let stranger = lab
        .host("abroad")?
        .enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    for _ in 0..3 {
        stranger.send_to(&echo_request_in_gre(rbc, etcs.addresses.v6), tunnel)?;
    }
    lab.await_dropped("stranger", 3)?;
    Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    assert_eq!(received()?, before);
    Ok(())
}

#[test]
fn an_application_cannot_use_the_address_of_another() -> Result<()> {
    let lab = Lab::up()?;
    let mut tcms = Player::ready(&lab, "tcms")?;
    tcms.addresses = Application::new(&lab, "etcs")?.addresses;
    let error = tcms
        .open("tcms-ground", Family::V6)
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("403") && error.contains("localAppIPAddress"),
        "{error}"
    );
    Ok(())
}

/// The local end of the gateway's only tunnel.
fn tunnel_socket(lab: &Lab) -> Result<SocketAddr> {
    let sockets = lab.run(GATEWAY, &["ss", "-Huan", "sport >= 61000"])?;
    let local = sockets
        .split_whitespace()
        .nth(3)
        .context("no tunnel socket")?;
    Ok(local.replace("%wwan0", "").parse()?)
}

fn echo_request_in_gre(from: Ipv6Addr, to: Ipv6Addr) -> Vec<u8> {
    const ICMP: u8 = 58;
    const ECHO_REQUEST: u8 = 128;
    let words = from.segments().into_iter().chain(to.segments());
    let words = words.chain([8, ICMP.into(), u16::from(ECHO_REQUEST) << 8]);
    let checksum = !words.fold(0, |sum: u16, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    });
    let gre = [0, 0, 0x86, 0xdd];
    let ip = [0x60, 0, 0, 0, 0, 8, ICMP, 64];
    let [high, low] = checksum.to_be_bytes();
    let icmp = [ECHO_REQUEST, 0, high, low, 0, 0, 0, 0];
    [&gre[..], &ip, &from.octets(), &to.octets(), &icmp].concat()
}
