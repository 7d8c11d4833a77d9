//! No password, key or token reaches a log or the status, at any level.

use std::fs;

use anyhow::Result;
use frmcs_tests::{Family, GATEWAY, Lab, Player};

/// How the base64 of a JSON object begins, and so every token of the lab's IdMS.
const TOKEN: &str = "eyJ";

#[test]
fn no_secret_is_in_any_log_at_trace_level() -> Result<()> {
    let wrong_password = "applications.legacy.users = [
        { mc-id = 'legacy-1@home.example', password = { file = 'secrets/driver-1' } }]";
    let options = ["--log-level", "trace", "--no-wait"];
    let lab = Lab::with(&options).gateway_config(wrong_password).up()?;
    lab.await_status(GATEWAY, "answer", |_| true)?;
    let etcs = Player::ready(&lab, "etcs")?;
    etcs.open("rbc-a", Family::V6)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    etcs.await_transition()?;
    etcs.open("rbc-b", Family::V6)?;
    let mut texts = vec![("the status".to_owned(), lab.status(GATEWAY)?.to_string())];
    lab.stop(GATEWAY)?;
    assert!(lab.directory().log(GATEWAY).contains("TRACE"));
    let hosts = lab.logging_hosts().into_iter();
    texts.extend(hosts.map(|host| (format!("the log of {host}"), lab.directory().log(&host))));

    let mut secrets = vec![TOKEN.to_owned(), "PRIVATE KEY".to_owned()];
    for file in fs::read_dir(lab.path().join("secrets"))? {
        secrets.push(fs::read_to_string(file?.path())?);
    }
    assert!(secrets.len() > 10);
    for (place, text) in &texts {
        for secret in &secrets {
            let leak = text.lines().find(|line| line.contains(secret));
            assert_eq!(leak, None, "a secret is in {place}");
        }
    }
    Ok(())
}
