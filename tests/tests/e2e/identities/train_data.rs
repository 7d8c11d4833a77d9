//! Alias templates, and the state file that carries them over a restart.

use std::fs;

use anyhow::Result;
use frmcs_tests::{Family, GATEWAY, Player};
use obapp_api::AliasState::{Active, Inactive, TakenOver};
use serde_json::{Value, json};

use super::*;

const TEMPLATES: &str = "
    applications.ato.aliases = ['train.{train-number}', 'engine.{etcs-id}.{domain}']
    applications.tcms.aliases = ['engine.{vehicle-number}']";

#[test]
fn aliases_follow_the_train_data_across_a_border_and_a_crash() -> Result<()> {
    let lab = lab(&[], TEMPLATES)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let command = |arguments: &[&str]| lab.gateway_command(GATEWAY, "train-data", arguments);
    assert!(ato.held()?.is_empty());
    assert_eq!(refusal(ato.set_train("1", "1"))?.status, 403);

    tcms.set_train("00279", "9180-6193")?;
    assert!(!ato.await_alias("train.00279", &Active)?);
    await_held_at(&lab, "home", "tcms-1", &["engine.9180-6193"])?;
    let error = refusal(tcms.set_train("1.driver", "2"))?;
    assert!(error.status == 400 && error.detail.contains("train-number"));
    assert_eq!(
        command(&["--train-number", "00280", "--etcs-id", "00ABCD"])?,
        "train-number: 00280\nvehicle-number: 9180-6193\netcs-id: 00abcd\n"
    );
    ato.await_alias("train.00279", &Inactive)?;
    assert_eq!(ato.activate("test.asked")?, Active);
    let at_home = ["engine.00abcd.home.example", "test.asked", "train.00280"];
    await_held_at(&lab, "home", "ato-1", &at_home)?;

    // The session keeps the old client, from which the home network takes the train number.
    let session = ato.open("ato-ts", Family::V6)?;
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    ato.await_transition()?;
    let abroad = ["engine.00abcd.abroad.example", "test.asked", "train.00280"];
    assert_eq!(held_at(&lab, "abroad", "ato-2")?, abroad);
    remove(&lab, "ato-1", "train.00280")?;
    ato.await_alias("train.00280@home.example", &TakenOver)?;
    assert_eq!(ato.held()?[0], "train.00280");
    ato.close(session.session_id)?;
    await_held_at(&lab, "home", "ato-1", &[])?;

    command(&["--train-number", "00281"])?;
    crash(&lab)?;
    assert_eq!(
        held_at(&lab, "abroad", "ato-2")?,
        [abroad[0], abroad[1], "train.00281"]
    );
    assert_eq!(held_at(&lab, "home", "tcms-1")?, ["engine.9180-6193"]);

    let left: Value = serde_json::from_str(&command(&["--train-number", "", "--json"])?)?;
    assert_eq!(
        left,
        json!({ "vehicleNumber": "9180-6193", "etcsId": "00abcd" })
    );
    await_held_at(&lab, "abroad", "ato-2", &abroad[..2])
}

#[test]
fn a_damaged_state_file_never_stops_the_gateway() -> Result<()> {
    let lab = lab(&[], TEMPLATES)?;
    let file = lab.path().join("state/gateway/state.json");
    let damages: [fn(&str) -> String; 3] = [
        |text| text[..text.len() / 2].to_owned(),
        |text| "\0".repeat(text.len()),
        |text| text.replace("\"version\": 1", "\"version\": 99"),
    ];
    for damage in damages {
        lab.gateway_command(GATEWAY, "train-data", &["--train-number", "4711"])?;
        await_held_at(&lab, "home", "ato-1", &["train.4711"])?;
        lab.stop(GATEWAY)?;
        let damaged = damage(&fs::read_to_string(&file)?);
        fs::write(&file, &damaged)?;
        crash(&lab)?;
        assert!(held_at(&lab, "home", "ato-1")?.is_empty());
        assert_eq!(
            fs::read_to_string(file.with_extension("json.unusable"))?,
            damaged
        );
        Player::ready(&lab, "etcs")?.open("rbc-a", Family::V6)?;
    }
    assert!(
        lab.directory()
            .log(GATEWAY)
            .contains("starting without the stored state")
    );
    Ok(())
}
