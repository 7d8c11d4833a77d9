//! The access matrix (TR 22.889 use case 9.8.2).

use anyhow::{Result, bail};
use frmcs_tests::{Family, Player};
use obapp_api::AliasState::{Active, Inactive};
use obapp_api::{
    CommunicationCategory, Event, FinalAnswer, SessionCause, SessionRequest, SessionStatus,
};
use serde_json::json;

use super::*;

const ATO: &str = "sip:ato-1@home.example";

#[test]
fn incoming_sessions_are_judged_by_alias_user_equipment_and_subscriber_in_turn() -> Result<()> {
    // The file has them in the opposite order, and each verdict differs from the next.
    let config = r#"
        applications.tcms.allowed-aliases = ['test.*', 'engine.*']
        applications.ato.access = [
            { direction = 'incoming', action = 'deny' },
            { subscriber = 'sip:tcms-1@*', action = 'deny', reason = 'kein "Gerät"; <a>, \b' },
            { equipment-alias = 'engine.*', action = 'allow' },
            { user = 'driver-*', action = 'deny', reason = 'not without a role' },
            { alias = 'test.driver', action = 'allow' },
            { alias = 'test.*', own-alias = 'test.public', action = 'allow' },
        ]"#;
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    let etcs = Player::ready(&lab, "etcs")?;
    let denied = |caller: &Player, remote: &str, reason: &str| {
        let detail = denial(caller, remote)?;
        assert!(detail.contains(reason), "{detail}");
        anyhow::Ok(())
    };

    denied(&etcs, ATO, "access rule 1 denies sessions from anyone")?;
    denied(&tcms, ATO, r#"kein "Gerät"; <a>, \b"#)?;
    assert_eq!(tcms.activate("engine.193")?, Active);
    ring(&tcms, ATO, &ato)?;

    tcms.log_in("driver-1", &password(&lab, "driver-1")?)?;
    assert_eq!(tcms.activate("engine.193")?, Active);
    denied(&tcms, ATO, "not without a role")?;
    assert_eq!(tcms.deactivate("engine.193")?, Inactive);
    assert_eq!(tcms.activate("test.guard")?, Active);
    denied(&tcms, ATO, "not without a role")?;
    assert_eq!(ato.activate("test.public")?, Active);
    ring(&tcms, "test.public", &ato)?;
    assert_eq!(tcms.activate("test.driver")?, Active);
    ring(&tcms, ATO, &ato)?;

    let offers = ato.events().into_iter();
    assert_eq!(
        offers
            .filter(|it| matches!(it, Event::IncomingSession(_)))
            .count(),
        3
    );
    Ok(())
}

#[test]
fn outgoing_sessions_are_judged_before_the_call_and_again_by_who_answers() -> Result<()> {
    let config = "applications.tcms.access = [
        { user = 'ato-*', action = 'deny', reason = 'ATO is not to be disturbed' },
        { alias = 'test.emergency', action = 'allow' },
        { direction = 'outgoing', alias = 'id*.ty01.*', action = 'deny' },
    ]";
    let lab = lab(&[], config)?;
    let (ato, tcms) = (Player::ready(&lab, "ato")?, Player::ready(&lab, "tcms")?);
    for (remote, reason) in [
        (ATO, "ATO is not to be disturbed"),
        (
            "id031123.ty01.cc00c.ertms",
            "access rule 3 denies sessions to this functional alias",
        ),
    ] {
        let local = tcms.addresses.of(Family::V6);
        let request = SessionRequest::new(remote.parse()?, local, CommunicationCategory::DataBasic);
        let receipt = tcms.call(tcms.binding.open_session(&request))?;
        assert_eq!(receipt.session_status, SessionStatus::Rejected);
        assert_eq!(receipt.detail.as_deref(), Some(reason));
    }
    assert_eq!(
        lab.tell("home", "state")?["requests"]["INVITE"],
        json!(null)
    );

    assert_eq!(ato.activate("test.emergency")?, Active);
    ring(&tcms, "test.emergency", &ato)?;
    assert!(denial(&tcms, "sip:rbc-a@home.example")?.contains("access rule 3"));
    lab.await_sessions("rbc-a", 0)?;
    tcms.open("tcms-ground", Family::V6).map(drop)
}

/// Why a session to `remote` is not allowed.
fn denial(caller: &Player, remote: &str) -> Result<String> {
    match caller.await_answer(caller.request(remote, Family::V6)?)? {
        FinalAnswer::Failed(end) if end.cause == SessionCause::RemoteNotAllowed => Ok(end.detail),
        other => bail!("a session to {remote} was not denied: {other:?}"),
    }
}
