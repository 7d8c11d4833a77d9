//! OBapp over WebSocket, spoken by Python's websockets and by the project's own client.

use anyhow::Result;
use frmcs_tests::{Application, Connection, Family, Lab, Numbered, player};
use obapp_api::Transport;

/// The script does the asserting: see `tests/players/application.py`.
#[test]
fn python_plays_an_application_and_its_malformed_frames_disturb_no_other() -> Result<()> {
    let lab = Lab::up()?;
    let mut etcs = Application::new(&lab, "etcs")?;
    etcs.client = etcs.client.with_transport(Transport::WebSocket);
    let etcs = etcs.bind()?;
    etcs.await_availability(true)?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(10)?;
    let told = etcs.events();

    let description = lab.path().join("lab.json").display().to_string();
    let script = player("application.py");
    let said = lab.run("tcms", &["/usr/bin/python3", &script, &description])?;
    assert!(said.ends_with("every step held\n"), "{said}");

    lab.await_sessions("tcms-ground", 0)?;
    stream.await_echoes(10)?;
    stream.finish().flawless()?;
    Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    assert_eq!(etcs.call(etcs.binding.sessions())?, [session.session_id]);
    assert_eq!(etcs.events(), told);
    Ok(())
}
