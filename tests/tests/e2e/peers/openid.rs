//! The npm package oidc-provider as the train's home IdMS.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use anyhow::{Context, Result};
use frmcs_tests::{Connection, Family, GATEWAY, Lab, Player, player, wait};

use super::{await_line, patient, start};

const ISSUER: &str = "https://idms.home.example:8443";
const LOG: &str = "oidc-provider";

#[test]
fn peer_oidc_provider_logs_in_refreshes_revokes_and_rotates_its_key() -> Result<()> {
    let setup = patient(&["--radios", "fixed", "--single-radio", "--no-wait"]);
    let lab = (setup.gateway_config(&format!("domains.home.idms = '{ISSUER}'"))).up()?;
    install(&lab)?;
    let (input, mut commands) = std::io::pipe()?;
    let mut node = lab.on("home", &["node", "idms.mjs", ISSUER])?;
    let _provider = start(&lab, LOG, node.stdin(input))?;
    await_line(&lab, LOG, "listening")?;
    // Spares the wait for its next attempt.
    lab.restart(GATEWAY)?;
    let granted = |grant, key| format!("granted {grant} to etcs-1@home.example under {key}");
    await_line(&lab, LOG, "right password from etcs-1@home.example")?;
    await_line(&lab, LOG, &granted("authorization_code", "first-key"))?;
    await_line(&lab, LOG, &granted("refresh_token", "first-key"))?;

    writeln!(commands, "revoke")?;
    wait::until_true("a new login in place of the revoked grant", || {
        let log = lab.directory().log(LOG);
        let (_, since) = log.split_once("grant not found").unwrap_or_default();
        Ok(since.contains(&granted("authorization_code", "first-key")))
    })?;

    // Only a token from after the rotation lasts an hour, and the gateway passes it on only once it
    // has verified the ID token that came with it.
    writeln!(commands, "rotate")?;
    lab.await_state("home", "get tokens from after the rotation", |state| {
        let lasts = |user| state["authorisations"][user]["expiresIn"].as_u64() > Some(1000);
        ["etcs-1", "ato-1", "tcms-1"].into_iter().all(lasts)
    })?;
    let log = lab.directory().log(LOG);
    assert!(log.contains("published second-key"), "{log}");
    let mut refusals = log.lines().filter(|line| line.contains("refused"));
    assert!(refusals.all(|it| it.ends_with("grant not found")), "{log}");

    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    Ok(())
}

/// Node looks for packages beside the script.
fn install(lab: &Lab) -> Result<()> {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    let packages = folder.with_file_name("oidc-provider/node_modules");
    let packages = packages.canonicalize();
    let packages = packages.context("oidc-provider is missing: run scripts/need-oidc-provider")?;
    symlink(packages, lab.path().join("node_modules"))?;
    let script = player("oidc-provider/idms.mjs");
    fs::copy(script, lab.path().join("idms.mjs"))?;
    Ok(())
}
