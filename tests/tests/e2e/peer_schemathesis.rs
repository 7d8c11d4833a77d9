//! Schemathesis holds a real gateway to the OpenAPI document that it serves.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use frmcs_tests::{Family, Lab, Numbered, Player, output_of, player};
use obapp_api::Role;
use serde_json::Value;

/// The requests come as fast as the machine allows, and the player keeps no event stream open.
const CONFIGURATION: &str = "
    limits.requests-per-second = 10000
    timers = { stream-grace = '1h', answer = '30s', session-setup = '60s' }
    applications.tcms.may = ['set-train-data', 'log-in', 'transition']";

#[test]
fn generated_requests_are_answered_as_documented_and_disturb_no_other_application() -> Result<()> {
    // The test's own program is in PROFILE/deps of the target directory.
    let test = std::env::current_exe()?;
    let target = test.ancestors().nth(3).context("no target directory")?;
    let program = target.join("schemathesis/bin/schemathesis");
    ensure!(program.exists(), "run scripts/need-schemathesis");

    let options = ["--radios", "fixed", "--single-radio"];
    let lab = Lab::with(&options).gateway_config(CONFIGURATION).up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(10)?;
    let told = etcs.events();

    run(&lab, &program)?;

    // Refusals alone would prove little: each operation must also have had each of its successes.
    let answered = fs::read_to_string(lab.path().join("answered"))?;
    let answered: BTreeSet<_> = answered.lines().map(String::from).collect();
    let missing: Vec<_> = successes()?.difference(&answered).cloned().collect();
    assert!(missing.is_empty(), "no request was answered {missing:?}");

    stream.await_echoes(10)?;
    stream.finish().flawless()?;
    assert_eq!(etcs.events(), told);
    Ok(())
}

fn run(lab: &Lab, program: &Path) -> Result<()> {
    let mut command = lab.on("tcms", &[&program.to_string_lossy()])?;
    command
        .current_dir(lab.path())
        .env_clear()
        .env("PYTHONPATH", player("schemathesis"))
        .env("SCHEMATHESIS_HOOKS", "hooks")
        .env("PYTHONHASHSEED", "0")
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .args(["--config-file", &player("schemathesis/schemathesis.toml")])
        .args(["run", "https://[fd00:1::1]:8443/obapp/openapi.json"])
        .args(["--checks", "all", "--tls-verify", "pki/ca.pem"])
        .args(["--request-cert", "pki/tcms.pem"])
        .args(["--request-cert-key", "pki/tcms.key"]);
    output_of(&mut command).map(drop)
}

/// Each `OPERATION STATUS` that the document lists and that is no refusal.
fn successes() -> Result<BTreeSet<String>> {
    fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
        object.as_object().into_iter().flatten()
    }
    let document: Value = serde_json::from_str(&obapp_api::openapi(Role::Onboard))?;
    let mut successes = BTreeSet::new();
    for (_, operation) in members(&document["paths"]).flat_map(|(_, path)| members(path)) {
        let name = operation["operationId"].as_str().context("no id")?;
        let statuses = members(&operation["responses"]).map(|(status, _)| status);
        let statuses = statuses.filter(|status| status.starts_with(['1', '2']));
        successes.extend(statuses.map(|status| format!("{name} {status}")));
    }
    // Schemathesis leaves out the route from which it has read the document.
    ensure!(successes.remove("openapi 200"));
    Ok(successes)
}
