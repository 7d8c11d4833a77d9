//! `frmcs-gateway doctor` names the first broken link, whichever it is.

use std::fs;

use anyhow::{Context, Result};
use frmcs_tests::{GATEWAY, Lab, wait};
use serde_json::{Value, json};

#[test]
fn the_doctor_finds_each_fault_of_a_radio_and_of_the_gateway() -> Result<()> {
    let lab = Lab::with(&["--single-radio"]).up()?;
    await_health(&lab)?;

    lab.set("radio0", "coverage", json!([]))?;
    let report = await_verdict(&lab, "network registration", "antenna")?;
    assert!(report.contains("ok     SIM") && report.contains("-      bearer"));
    assert_eq!(report.matches("BROKEN").count(), 1, "{report}");
    lab.set("radio0", "refuse-bearer", true)?;
    lab.set("radio0", "coverage", Value::Null)?;
    await_verdict(&lab, "bearer", "`dnn`")?;
    lab.set("radio0", "refuse-bearer", false)?;
    await_health(&lab)?;

    lab.set("radio0", "pin", "1234")?;
    lab.tell("radio0", "reset")?;
    await_verdict(&lab, "SIM", "the right `pin`")?;
    lab.set("radio0", "no-sim", true)?;
    await_verdict(&lab, "SIM", "insert a working SIM")?;
    lab.stop("radio0")?;
    await_verdict(&lab, "module", "power and cable")?;

    // The gateway runs on, but would not start again.
    let file = lab.directory().config(GATEWAY);
    let valid = fs::read_to_string(&file)?;
    fs::write(&file, format!("no-such-key = 1\n{valid}"))?;
    await_verdict(&lab, "configuration", "line 1: no-such-key")?;
    fs::write(&file, valid)?;
    lab.stop(GATEWAY)?;
    await_verdict(&lab, "gateway", "systemctl restart").map(drop)
}

#[test]
fn the_doctor_finds_each_fault_of_the_network() -> Result<()> {
    let lab = Lab::up()?;
    let train = "applications.tcms.aliases = ['exclusive.train']";
    let rival =
        json!({ "command": "assign-alias", "user": "legacy-1", "alias": "exclusive.train" });
    lab.admin("home", &rival)?;
    lab.patch_config(GATEWAY, train)?;
    lab.gateway_command(GATEWAY, "reload", &[])?;
    await_verdict(&lab, "alias", "exclusive.train@home.example is in use")?;

    lab.set("abroad", "refuse-migration", true)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    await_verdict(&lab, "migration", "let this user migrate")?;

    // One process is the domain's DNS server, SIP core and IdMS.
    lab.stop("home")?;
    let report = await_verdict(&lab, "DNS", "cannot resolve idms.home.example")?;
    assert!(report.contains("ok     liveness"));
    Ok(())
}

#[test]
fn the_doctor_tells_wrong_settings_apart() -> Result<()> {
    let user = |password: &str| {
        format!(
            "applications.tcms.users = [{{ mc-id = 'tcms-1@home.example', password = {{ file = \
             'secrets/{password}' }}, sip-password = {{ file = 'secrets/tcms-1' }} }}]"
        )
    };
    let lab = Lab::with(&["--no-wait", "--radios", "fixed"])
        .gateway_config(&user("driver-1"))
        .up()?;
    let restart_with = |patch: &str| {
        lab.patch_config(GATEWAY, patch)?;
        lab.restart(GATEWAY)
    };
    let report = await_verdict(&lab, "login", "wrong password")?;
    assert!(report.contains("tcms-1@home.example") && report.contains("`mc-id` and `password`"));

    lab.set("home", "hold-authorisation", true)?;
    restart_with(&user("tcms-1"))?;
    await_verdict(&lab, "service authorisation", "under way")?;

    restart_with("domains.home.pcscf = ['[fd00:10::2]:5999']")?;
    await_verdict(&lab, "P-CSCF", "SIP core is down")?;

    lab.set("radio0", "silent", true)?;
    lab.restart(GATEWAY)?;
    await_verdict(&lab, "liveness", "does not answer probes").map(drop)
}

fn await_health(lab: &Lab) -> Result<()> {
    let report = wait::until("every link to hold", || {
        Ok(lab.gateway_command(GATEWAY, "doctor", &[]).ok())
    })?;
    assert!(report.contains("All links hold") && !report.contains("BROKEN"));
    Ok(())
}

/// Waits until the doctor fails, blames `link` and says `words`.
fn await_verdict(lab: &Lab, link: &str, words: &str) -> Result<String> {
    let (verdict, mut report) = (format!("first broken link is: {link}\n"), String::new());
    wait::until_true(&format!("the doctor to blame {link}"), || {
        let outcome = lab.gateway_command(GATEWAY, "doctor", &[]);
        report = outcome.map_or_else(|error| error.to_string(), |_| "all holds".into());
        Ok(report.ends_with(&verdict) && report.contains(words))
    })
    .with_context(|| report.clone())?;
    Ok(report)
}
