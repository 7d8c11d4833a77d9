//! What each end of a session learns of the other.

use std::fs;

use anyhow::Result;
use frmcs_tests::{Family, GATEWAY, Player, output_of, plan, programs};
use obapp_api::{AliasState::Active, CommunicationCategory, SessionRequest};
use serde_json::json;

use super::*;

#[test]
fn the_destination_chooses_the_alias_and_each_identity_stands_in_for_the_last() -> Result<()> {
    let config = "[applications.tcms]
        aliases = ['train.{train-number}', 'engine.{vehicle-number}']
        remotes = [
            { id = 'traffic', mcdata-id = 'sip:rbc-a@home.example', present = 'train.*' },
            { id = 'depot', mcdata-id = 'sip:tcms-ground@home.example', present = 'engine.*' },
            { id = 'yard', mcdata-id = 'sip:tcms-ground@home.example', present = 'shunter.*' },
        ]";
    let lab = lab(&[], config)?;
    let tcms = Player::ready(&lab, "tcms")?;
    tcms.set_train("4711", "193")?;
    tcms.await_alias("train.4711", &Active)?;
    tcms.await_alias("engine.193", &Active)?;
    let user = "sip:tcms-1@home.example";
    let ground = |remote| seen_at(&lab, "tcms-ground", &tcms, remote);

    assert_eq!(
        seen_at(&lab, "rbc-a", &tcms, "traffic")?["remoteId"],
        "train.4711"
    );
    assert_eq!(
        ground("sip:tcms-ground@home.example")?["remoteId"],
        "train.4711"
    );
    let seen = ground("depot")?;
    assert_eq!(seen["remoteId"], "engine.193");
    assert_eq!(
        seen["remoteIdentity"],
        json!({ "alias": "sip:engine.193@home.example", "userId": user, "subscriber": user })
    );
    let seen = ground("yard")?;
    assert_eq!(seen["remoteId"], user);
    assert_eq!(
        seen["remoteIdentity"],
        json!({ "userId": user, "subscriber": user })
    );
    lab.set("home", "hide-caller-id", true)?;
    let seen = ground("yard")?;
    assert_eq!(seen["remoteId"], user);
    assert_eq!(seen["remoteIdentity"], json!({ "subscriber": user }));
    Ok(())
}

#[test]
fn the_caller_learns_who_answered() -> Result<()> {
    let lab = lab(&[], "")?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    assert_eq!(ato.activate("test.pilot")?, Active);
    let user = "sip:ato-1@home.example";
    for (dialled, alias) in [("test.pilot", "test.pilot"), (user, plan::ATO_ALIAS)] {
        let alias = format!("sip:{alias}@home.example");
        assert_eq!(
            json!(ring(&tcms, dialled, &ato)?.0.remote_identity),
            json!({ "alias": alias, "userId": user, "subscriber": user })
        );
    }
    let opened = tcms.open("tcms-ground", Family::V6)?;
    let user = "sip:tcms-ground@home.example";
    assert_eq!(
        json!(opened.remote_identity),
        json!({ "userId": user, "subscriber": user })
    );
    let session = tcms.call(tcms.binding.session(opened.session_id))?;
    assert_eq!(session.remote_identity, opened.remote_identity);

    let call = json!({ "command": "call", "remote": "sip:tcms-1@home.example" });
    lab.admin("tcms-ground", &call)?;
    assert_eq!(accept(&tcms)?.remote_id.as_str(), user);
    lab.await_state("tcms-ground", "learn who answered", |state| {
        let mut events = state["events"].as_array().into_iter().flatten();
        events.any(|event| {
            let success = &event["openSessionFinalAnswerNotif"]["success"];
            success["remoteIdentity"]["userId"] == "sip:tcms-1@home.example"
        })
    })
    .map(drop)
}

#[test]
fn a_gsmr_number_is_called_and_shown_with_its_leading_zeros() -> Result<()> {
    let config = "[[gsmr-numbers]]
        number = '049 2 {train:5-8} {function:2}'
        alias = 'train.{train}.{function}'";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    assert_eq!(ato.activate("train.00279.01")?, Active);
    assert_eq!(tcms.activate("049 2 0000815 08")?, Active);
    assert_eq!(held_at(&lab, "home", "tcms-1")?, ["train.0000815.08"]);

    for number in ["049 2 00279 01", "04920027901"] {
        let (opened, incoming) = ring(&tcms, number, &ato)?;
        assert_eq!(
            json!(opened.remote_identity)["functionalNumber"],
            "04920027901"
        );
        assert_eq!(incoming.remote_id.as_str(), "train.0000815.08");
        assert_eq!(
            json!(incoming.remote_identity)["functionalNumber"],
            "0492000081508"
        );
    }
    let error = refusal(tcms.request("49 2 00279 01", Family::V6))?;
    assert!(error.status == 400 && error.detail.contains("gsmr-numbers"));
    Ok(())
}

#[test]
fn the_priority_is_checked_in_the_configuration_and_shown_to_the_called_side() -> Result<()> {
    let config = "categories.tcms = { priority = 111907, video-critical = { priority = 999999 } }";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    for (category, priority) in [
        (CommunicationCategory::DataBasic, 111_907),
        (CommunicationCategory::VideoCritical, 999_999),
    ] {
        let (remote, local) = (plan::ATO_ALIAS.parse()?, tcms.addresses.of(Family::V6));
        let request = SessionRequest::new(remote, local, category);
        tcms.call(tcms.binding.open_session(&request))?;
        assert_eq!(accept(&ato)?.requested_priority, Some(priority));
    }

    let valid = fs::read_to_string(lab.directory().config(GATEWAY))?;
    let file = lab.path().join("priority.toml");
    for wrong in ["99999", "1000000", "'011907'"] {
        fs::write(&file, valid.replace("111907", wrong))?;
        let mut check = std::process::Command::new(programs()?.join("frmcs-gateway"));
        let error = output_of(check.args(["check", "--config"]).arg(&file)).unwrap_err();
        assert!(error.to_string().contains("six digits"), "{error}");
    }
    Ok(())
}
