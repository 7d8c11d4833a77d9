//! Applications that hang, beside an ETCS session that must not notice.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use frmcs_tests::{Numbered, PATIENCE, output_of, plan};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use super::*;

/// The head of a TLS record whose ClientHello never follows.
const HALF_A_HELLO: &[u8] = &[0x16, 3, 1, 2, 0, 1];

#[test]
fn applications_that_hang_are_cut_off_and_etcs_loses_nothing() -> Result<()> {
    let lab = patient_lab(&[])
        .gateway_config("timers.stream-grace = '3s'")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    let binding_of_ato = |status: &Value| {
        let mut bindings = status["bindings"].as_array().into_iter().flatten();
        bindings.find(|it| it["application"] == "ato").cloned()
    };

    // ATO binds and freezes. Its kernel still acknowledges all that is sent to it.
    let body = json!({ "appCategory": "ato", "staticId": plan::static_id("ato") }).to_string();
    let mut register = ato_curl(&lab, "registrations")?;
    let answer: Value = serde_json::from_str(&output_of(register.args(["--json", &body]))?)?;
    let id = answer["dynamicId"].as_str().context("no dynamicId")?;
    let mut listen = ato_curl(&lab, &format!("notifications/{id}/events"))?;
    let mut frozen = listen.stdout(Stdio::null()).spawn()?;
    lab.await_status(GATEWAY, "see ATO listen", |status| {
        binding_of_ato(status).is_some_and(|it| it["streamOpen"] == true)
    })?;
    kill(Pid::from_raw(frozen.id().try_into()?), Signal::SIGSTOP)?;

    // TCMS connects again and again, and finishes no handshake.
    let api = SocketAddr::new(plan::TRAIN_LAN.router().of(Family::V6), plan::API_PORT);
    let stalled = lab.host("tcms")?.enter(|| {
        let connections = (0..40).map(|nth| {
            let mut connection = TcpStream::connect(api)?;
            connection.set_read_timeout(Some(PATIENCE))?;
            connection.write_all(&HALF_A_HELLO[..nth % HALF_A_HELLO.len()])?;
            Ok(connection)
        });
        connections.collect::<Result<Vec<_>>>()
    })?;
    use_a_session(&etcs, "rbc-b")?;
    use_a_session(&Player::ready(&lab, "tcms")?, "tcms-ground")?;
    for mut connection in stalled {
        let end = connection.read_to_end(&mut Vec::new());
        let was_reset =
            |error: &std::io::Error| error.kind() == std::io::ErrorKind::ConnectionReset;
        assert!(end.as_ref().err().is_none_or(was_reset), "{end:?}");
    }

    lab.await_status(GATEWAY, "unbind ATO", |it| binding_of_ato(it).is_none())?;
    frozen.kill()?;
    frozen.wait()?;
    use_a_session(&Player::ready(&lab, "ato")?, "ato-ts")?;
    stream.finish().flawless()?;
    assert_no_closure(&etcs);
    Ok(())
}

fn ato_curl(lab: &Lab, path: &str) -> Result<Command> {
    let (directory, gateway) = (lab.directory(), plan::TRAIN_LAN.router().v6);
    let url = format!("https://[{gateway}]:{}/obapp/v1.0/{path}", plan::API_PORT);
    let mut curl = lab.on("ato", &["curl", "-sS", "--http2", "--noproxy", "*", &url])?;
    curl.arg("--cacert").arg(directory.ca());
    curl.arg("--cert").arg(directory.certificate("ato"));
    curl.arg("--key").arg(directory.key("ato"));
    Ok(curl)
}
