//! Shared equipment: a driver logs in, and out again.

use std::fs;

use anyhow::Result;
use frmcs_tests::{Application, Family, GATEWAY, Lab, Player};
use obapp_api::AliasState::{Active, Inactive};
use obapp_api::{Event, Login};
use serde_json::json;

use super::*;

const DRIVER: &str = "sip:driver-1@home.example";
const EQUIPMENT: &str = "sip:tcms-1@home.example";

#[test]
fn a_driver_logs_in_and_out_and_the_equipment_stays_reachable() -> Result<()> {
    let config = "[applications.tcms]
        aliases = ['test.unit']
        remotes = [
            { id = 'traffic', mcdata-id = 'sip:tcms-ground@home.example' },
            { id = 'depot', mcdata-id = 'sip:tcms-ground@home.example', present = '*.unit' },
        ]";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let answers = |remote| anyhow::Ok(json!(ring(&ato, remote, &tcms)?.0.remote_identity));
    let shown =
        |remote| anyhow::Ok(seen_at(&lab, "tcms-ground", &tcms, remote)?["remoteId"].take());

    let login = tcms.log_in("driver-1", &password(&lab, "driver-1")?)?;
    assert_eq!(
        json!(login),
        json!({ "mcId": "driver-1@home.example", "loggedIn": true, "userId": DRIVER })
    );
    assert_eq!(await_login(&tcms, true)?, login);
    let second = tcms.log_in("driver-2", &password(&lab, "driver-2")?);
    assert_eq!(refusal(second)?.status, 409);
    assert_eq!(shown("traffic")?, DRIVER);
    assert_eq!(tcms.activate("test.driver")?, Active);
    assert_eq!(held_at(&lab, "home", "driver-1")?, ["test.driver"]);
    assert_eq!(tcms.held()?, ["test.driver", "test.unit"]);
    assert_eq!(shown("traffic")?, "test.driver");
    assert_eq!(shown("depot")?, "test.unit");
    assert_eq!(answers("test.driver")?["userId"], DRIVER);
    assert_eq!(answers("test.unit")?["userId"], EQUIPMENT);

    let (own, units) = (
        tcms.open("traffic", Family::V6)?,
        tcms.open("depot", Family::V6)?,
    );
    tcms.call(tcms.binding.log_out())?;
    assert!(
        tcms.await_closure(own.session_id)?
            .detail
            .contains("logged out")
    );
    tcms.await_alias("test.driver", &Inactive)?;
    assert_eq!(await_login(&tcms, false)?.mc_id, login.mc_id);
    await_gone(&lab, "driver-1")?;
    assert_eq!(tcms.call(tcms.binding.sessions())?, [units.session_id]);
    assert_eq!(answers(EQUIPMENT)?["alias"], "sip:test.unit@home.example");
    assert_eq!(refusal(tcms.call(tcms.binding.log_out()))?.status, 404);

    // The next driver inherits nothing, and does not outlast the binding.
    tcms.log_in("driver-2", &password(&lab, "driver-2")?)?;
    assert_eq!(tcms.held()?, ["test.unit"]);
    assert_eq!(tcms.activate("test.driver")?, Active);
    Application::new(&lab, "tcms")?.bind()?;
    await_gone(&lab, "driver-2")
}

#[test]
fn a_drivers_password_is_checked_and_is_neither_logged_nor_stored() -> Result<()> {
    let config = "log-level = 'trace'\napplications.ato.may = ['log-in']";
    let lab = lab(&[], config)?;
    let (ato, etcs) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "etcs")?);
    let (right, wrong) = (password(&lab, "driver-1")?, "Not-the-passw0rd");
    let error = refusal(etcs.log_in("driver-1", &right))?;
    assert!(error.status == 403 && error.detail.contains("applications.etcs.may"));
    for driver in ["driver-1", "nobody"] {
        let error = refusal(ato.log_in(driver, wrong))?;
        assert!(
            error.status == 403 && error.detail.contains("password"),
            "{error}"
        );
        assert!(!error.detail.contains(wrong));
    }
    assert!(!ato.events().iter().any(|it| matches!(it, Event::Login(_))));

    // The driver crosses the border with the train, which takes the password once more.
    assert!(ato.log_in("driver-1", &right)?.logged_in);
    assert_eq!(ato.activate("test.driver")?, Active);
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    ato.await_transition()?;
    await_held_at(&lab, "abroad", "driver-1", &["test.driver"])?;

    let mut texts = vec![
        lab.status(GATEWAY)?.to_string(),
        lab.directory().log(GATEWAY),
    ];
    assert!(texts[1].contains("TRACE") && texts[1].contains("driver logged in"));
    crash(&lab)?;
    assert!(!lab.status(GATEWAY)?.to_string().contains("driver"));
    for entry in fs::read_dir(lab.path().join("state/gateway"))? {
        let stored = String::from_utf8_lossy(&fs::read(entry?.path())?).into_owned();
        assert!(!stored.contains("driver"), "{stored}");
        texts.push(stored);
    }
    assert!(texts.len() > 2);
    for secret in [right.as_str(), wrong] {
        assert!(!texts.iter().any(|text| text.contains(secret)));
    }
    Ok(())
}

#[test]
fn a_crash_frees_a_drivers_aliases_for_the_next_driver() -> Result<()> {
    let lab = lab(&["--radios", "fixed"], "timers.session-hold = '3s'")?;
    let take_the_role = |driver| {
        let tcms = Player::ready(&lab, "tcms")?;
        tcms.log_in(driver, &password(&lab, driver)?)?;
        assert_eq!(tcms.activate("exclusive.driver")?, Active);
        anyhow::Ok(tcms)
    };
    let _tcms = take_the_role("driver-1")?;
    let registrations = lab.tell("home", "state")?["registrations"].take();
    let seconds_left = |user: &str| registrations[user]["expiresIn"].as_u64().unwrap();
    assert!(seconds_left("driver-1") <= 6 && seconds_left("tcms-1") > 60);

    crash(&lab)?;
    await_gone(&lab, "driver-1")?;
    take_the_role("driver-2").map(drop)
}

fn await_login(player: &Player, logged_in: bool) -> Result<Login> {
    player.await_event("a loginNotif", |event| match event {
        Event::Login(login) if login.logged_in == logged_in => Some(login.clone()),
        _ => None,
    })
}

fn await_gone(lab: &Lab, driver: &str) -> Result<()> {
    let gone = |state: &Value| state["registrations"].get(driver).is_none();
    let state = lab.await_state("home", &format!("see {driver} log off"), gone)?;
    assert!(held_in(&state, driver).is_empty());
    Ok(())
}
