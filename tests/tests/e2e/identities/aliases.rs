//! Activation, contention and interrogation.

use std::process::Command;

use anyhow::Result;
use frmcs_tests::{GATEWAY, Lab, Player, plan, programs};
use obapp_api::AliasState::{
    Active, InUse, Inactive, LimitReached, NotAllowed, TakeOverPossible, TakenOver,
};
use serde_json::{Value, json};

use super::*;

#[test]
fn two_users_contend_for_an_exclusive_a_shared_and_a_take_over_alias() -> Result<()> {
    contend(&json!({}))
}

#[test]
fn outcomes_are_the_same_when_the_notify_overtakes_the_200() -> Result<()> {
    contend(&json!({ "notify-first": true }))
}

#[test]
fn outcomes_are_the_same_from_a_server_that_gives_no_reason() -> Result<()> {
    contend(&json!({ "refusal-hint": false }))
}

#[test]
fn aliases_are_offered_activated_and_interrogated_both_ways() -> Result<()> {
    let config = "applications.tcms.allowed-aliases = ['test.yard-1', 'test.yard-2', 'shared.*']";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    for alias in ["test.yard-2", "shared.unlisted"] {
        assert_eq!(tcms.activate(alias)?, Active);
    }
    assert_eq!(ato.activate("shared.unlisted")?, Active);
    assert_eq!(
        json!(tcms.call(tcms.binding.aliases())?),
        json!({
            "active": ["shared.unlisted", "test.yard-2"],
            "offered": ["test.yard-1", "test.yard-2"],
        })
    );
    for alias in ["test.yard-3", "shared.x@abroad.example"] {
        let error = refusal(tcms.activate(alias))?;
        assert_eq!(error.status, 403);
        assert!(error.detail.contains("applications.tcms.allowed-aliases"));
    }

    let aliases_of = |user: &str| ato.call(ato.binding.aliases_of(&user.parse()?));
    let users_of = |alias: &str| ato.call(ato.binding.users_of(&alias.parse()?));
    assert_eq!(
        json!(aliases_of("sip:tcms-1@home.example")?),
        json!(["shared.unlisted", "test.yard-2"])
    );
    assert_eq!(
        json!(users_of("shared.unlisted")?),
        json!(["sip:ato-1@home.example", "sip:tcms-1@home.example"])
    );
    assert_eq!(aliases_of("sip:legacy-1@home.example")?, []);
    assert_eq!(users_of("test.yard-1")?, []);
    let unknown = refusal(aliases_of("sip:nobody@home.example"))?;
    assert!(
        unknown.status == 404 && unknown.detail.contains("404"),
        "{unknown}"
    );
    assert_eq!(refusal(aliases_of("tcms-1"))?.status, 400);

    assert_eq!(tcms.deactivate("test.yard-2")?, Inactive);
    assert_eq!(tcms.deactivate("test.never-held")?, Inactive);
    assert_eq!(held_at(&lab, "home", "tcms-1")?, ["shared.unlisted"]);
    Ok(())
}

#[test]
fn the_command_line_serves_a_person_and_a_script() -> Result<()> {
    let config = "applications.ato.allowed-aliases = ['test.yard-1', 'take-over.*']";
    let lab = lab(&[], config)?;
    let run = |line: &str| -> Result<(Option<i32>, String, String)> {
        let output = Command::new(programs()?.join("frmcs-gateway"))
            .args(["alias", "--config"])
            .arg(lab.directory().config(GATEWAY))
            .args(line.split(' '))
            .output()?;
        let [out, error] = [output.stdout, output.stderr].map(String::from_utf8);
        Ok((output.status.code(), out?, error?))
    };
    let says = |line: &str, text: &str| {
        assert_eq!(run(line)?, (Some(0), text.to_owned(), String::new()));
        anyhow::Ok(())
    };
    let fails = |line: &str, why: &str| {
        let (code, out, error) = run(line)?;
        assert!(code == Some(1) && error.contains(why), "{code:?} {error}");
        anyhow::Ok(out)
    };
    let parse = |text: &str| serde_json::from_str::<Value>(text);

    says("--app tcms activate take-over.1", "take-over.1: active\n")?;
    assert_eq!(fails("--app ato activate take-over.1", "--take-over")?, "");
    let outcome = fails("--app ato activate take-over.1 --json", "in use")?;
    assert_eq!(parse(&outcome)?["state"], "takeOverPossible");
    says(
        "--app ato activate take-over.1 --take-over",
        "take-over.1: active\n",
    )?;
    let own = plan::ATO_ALIAS;
    let list = format!("{own}: active\ntake-over.1: active\ntest.yard-1: offered\n");
    says("--app ato list", &list)?;
    assert_eq!(
        parse(&run("--app ato --json list")?.1)?,
        json!({ "active": [own, "take-over.1"], "offered": ["test.yard-1"] })
    );
    says("--app tcms users take-over.1", "sip:ato-1@home.example\n")?;
    says(
        "--app tcms of sip:ato-1@home.example",
        &format!("{own}\ntake-over.1\n"),
    )?;
    says(
        "--app ato deactivate take-over.1",
        "take-over.1: inactive\n",
    )?;
    says("--app tcms users take-over.1 --json", "[]\n")?;

    fails(
        "--app tcms activate forbidden.1",
        "not allowed by the network",
    )?;
    fails(
        "--app etcs activate test.1",
        "applications.etcs.allowed-aliases",
    )?;
    fails("--app cab-radio list", "its own MCX client")?;
    fails("--app atp list", "use one of: ato, cab-radio, etcs").map(drop)
}

#[test]
fn an_alias_from_the_network_is_announced_and_outlives_a_restart() -> Result<()> {
    let lab = lab(&[], "")?;
    let etcs = Player::ready(&lab, "etcs")?;
    for alias in ["test.kept", "test.withdrawn", "test.passed-on"] {
        assign(&lab, "etcs-1", alias)?;
        assert!(etcs.await_alias(alias, &Active)?);
    }
    remove(&lab, "etcs-1", "test.withdrawn")?;
    assert!(etcs.await_alias("test.withdrawn", &TakenOver)?);
    assert_eq!(
        etcs.held()?,
        [plan::ETCS_ALIAS, "test.kept", "test.passed-on"]
    );

    lab.stop(GATEWAY)?;
    assign(&lab, "tcms-ground", "test.passed-on")?;
    crash(&lab)?;
    assert_eq!(
        held_at(&lab, "home", "etcs-1")?,
        [plan::ETCS_ALIAS, "test.kept"]
    );

    // Refused once, it is not asked for again, even when it is free.
    lab.stop(GATEWAY)?;
    remove(&lab, "tcms-ground", "test.passed-on")?;
    crash(&lab)?;
    assert_eq!(
        held_at(&lab, "home", "etcs-1")?,
        [plan::ETCS_ALIAS, "test.kept"]
    );

    let etcs = Player::ready(&lab, "etcs")?;
    for (domain, user, left) in [("abroad", "etcs-2", "home"), ("home", "etcs-1", "abroad")] {
        lab.gateway_command(GATEWAY, "transition", &[domain])?;
        etcs.await_transition()?;
        assert_eq!(held_at(&lab, domain, user)?, [plan::ETCS_ALIAS]);
        lab.await_state(left, "see ETCS log off", |state| {
            state["aliases"].get(plan::ETCS_ALIAS).is_none()
        })?;
    }
    Ok(())
}

#[test]
fn a_lost_alias_is_not_fought_for() -> Result<()> {
    let config = "applications.tcms.aliases = ['test.fixed', 'take-over.{train-number}']";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    tcms.set_train("4711", "1")?;
    tcms.await_alias("take-over.4711", &Active)?;
    assert_eq!(tcms.activate("take-over.asked")?, Active);
    for alias in ["take-over.4711", "take-over.asked"] {
        assert_eq!(ato.take_over(alias)?, Active);
        assert!(tcms.await_alias(alias, &TakenOver)?);
        assert_eq!(ato.deactivate(alias)?, Inactive);
    }
    remove(&lab, "tcms-1", "test.fixed")?;
    assert!(tcms.await_alias("test.fixed", &TakenOver)?);

    // All three are free, and each of these would be an occasion to ask for them.
    tcms.set_train("4711", "2")?;
    assert_eq!(tcms.activate("test.other")?, Active);
    assert_eq!(held_at(&lab, "home", "tcms-1")?, ["test.other"]);
    let offered = tcms.call(tcms.binding.aliases())?.offered;
    assert_eq!(json!(offered), json!(["test.fixed", "take-over.4711"]));
    crash(&lab)?;
    assert_eq!(
        held_at(&lab, "home", "tcms-1")?,
        ["test.fixed", "test.other"]
    );

    let tcms = Player::ready(&lab, "tcms")?;
    tcms.set_train("4712", "2")?;
    tcms.await_alias("take-over.4712", &Active)?;
    tcms.set_train("4711", "2")?;
    tcms.await_alias("take-over.4711", &Active).map(drop)
}

#[test]
fn an_rbc_holds_its_alias_in_each_domain_independently() -> Result<()> {
    let lab = Lab::up()?;
    let [a, b] = ["id031123.ty01.cc00c.ertms", "id035001.ty01.cc00d.ertms"];
    for domain in ["home", "abroad"] {
        assert_eq!(held_at(&lab, domain, "rbc-a")?, [a]);
        assert_eq!(held_at(&lab, domain, "rbc-b")?, [b]);
    }
    let hears = |text: &str| {
        let what = format!("hear of {text}");
        lab.await_state("rbc-a", &what, |it| it["events"].to_string().contains(text))
    };
    remove(&lab, "rbc-a", a)?;
    hears("takenOver")?;
    // By the time that this is heard, the client abroad has acted on the loss.
    let gift = json!({ "command": "assign-alias", "user": "rbc-a", "alias": "test.later" });
    lab.admin("abroad", &gift)?;
    hears("test.later")?;
    assert_eq!(held_at(&lab, "abroad", "rbc-a")?, [a, "test.later"]);

    lab.gateway_command("trackside-a", "alias", &["--app", "rbc-a", "activate", a])?;
    assert_eq!(held_at(&lab, "home", "rbc-a")?, [a]);
    Ok(())
}

#[test]
fn odd_aliases_arrive_unchanged_or_are_refused_with_the_reason() -> Result<()> {
    let lab = lab(&[], "")?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let long = format!("test.{}", "ж".repeat(100));
    for alias in [
        r#"test."/><fa:functionalAlias functionalAliasID="sip:x"/><!--&amp;']]>"#,
        "test.a>;lr?Route=x, <sip:y:5060;tag=1 \\",
        "test.%41%0d%0a/../#+{train-number}*",
        "test.Lokführer-Łódź-列車-🚆",
        &long,
    ] {
        assert_eq!(ato.activate(alias)?, Active, "{alias}");
        assert_eq!(held_at(&lab, "home", "ato-1")?, [plan::ATO_ALIAS, alias]);
        assert_eq!(tcms.activate(alias)?, InUse);
        let users = tcms.call(tcms.binding.users_of(&alias.parse()?))?;
        assert_eq!(json!(users), json!(["sip:ato-1@home.example"]));
        let (opened, _) = ring(&tcms, alias, &ato)?;
        assert_eq!(ato.deactivate(alias)?, Inactive);

        // The name under which it answered means the same alias.
        let answered = json!(opened.remote_identity)["alias"].take();
        assert_eq!(tcms.activate(answered.as_str().unwrap())?, Active);
        assert_eq!(tcms.held()?, [alias]);
        let seen = seen_at(&lab, "tcms-ground", &tcms, "tcms-ground")?;
        assert_eq!(seen["remoteId"], alias);
        assert_eq!(tcms.deactivate(alias)?, Inactive);
    }
    for (alias, why) in [
        ("sip:test.a%0d%0aVia:x@home.example", "control character"),
        ("sip:test.%ff@home.example", "UTF-8"),
        ("test.a@home.example>;lr", "follow the @"),
        ("test.\u{ffff}", "non-character"),
        (&format!("test.{}", "ж".repeat(200)), "255 bytes"),
    ] {
        let error = refusal(ato.activate(alias))?;
        assert!(error.status == 400 && error.detail.contains(why), "{error}");
    }
    assert_eq!(lab.tell("home", "state")?["refusals"], json!([]));
    Ok(())
}

/// ATO and TCMS want the same aliases from a server with these `settings`.
fn contend(settings: &Value) -> Result<()> {
    let lab = lab(&["--domain-settings", &settings.to_string()], "")?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let holders = |alias: &str| holders(&lab, alias);

    assert_eq!(ato.activate("exclusive.1")?, Active);
    assert_eq!(ato.activate("exclusive.1")?, Active);
    assert_eq!(tcms.activate("exclusive.1")?, InUse);
    assert_eq!(tcms.take_over("exclusive.1")?, InUse);
    assert_eq!(holders("exclusive.1")?, json!(["ato-1"]));
    assert_eq!(ato.deactivate("exclusive.1")?, Inactive);
    assert_eq!(holders("exclusive.1")?, Value::Null);
    assert_eq!(tcms.activate("exclusive.1")?, Active);

    assert_eq!(ato.activate("shared.1")?, Active);
    assert_eq!(tcms.activate("shared.1")?, Active);
    assert_eq!(holders("shared.1")?, json!(["ato-1", "tcms-1"]));
    assign(&lab, "tcms-ground", "shared.2")?;
    assert_eq!(ato.activate("shared.2")?, Active);
    assert_eq!(tcms.activate("shared.2")?, LimitReached);
    assert_eq!(holders("shared.2")?, json!(["tcms-ground", "ato-1"]));

    assert_eq!(ato.activate("take-over.1")?, Active);
    assert_eq!(tcms.activate("take-over.1")?, TakeOverPossible);
    assert_eq!(holders("take-over.1")?, json!(["ato-1"]));
    assert_eq!(tcms.take_over("take-over.1")?, Active);
    assert!(ato.await_alias("take-over.1", &TakenOver)?);
    assert_eq!(holders("take-over.1")?, json!(["tcms-1"]));

    assert_eq!(tcms.activate("forbidden.1")?, NotAllowed);
    assert_eq!(ato.held()?, [plan::ATO_ALIAS, "shared.1", "shared.2"]);
    assert_eq!(tcms.held()?, ["exclusive.1", "shared.1", "take-over.1"]);
    assert_eq!(held_at(&lab, "home", "ato-1")?, ato.held()?);
    assert_eq!(held_at(&lab, "home", "tcms-1")?, tcms.held()?);
    Ok(())
}

fn holders(lab: &Lab, alias: &str) -> Result<Value> {
    Ok(lab.tell("home", "state")?["aliases"][alias].take())
}
