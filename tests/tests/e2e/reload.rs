//! A new configuration in a running gateway, while ETCS carries on.

use std::fs;
use std::time::Duration;

use anyhow::Result;
use frmcs_tests::{
    Application, Connection, Family, GATEWAY, Lab, Numbered, Player, ping, plan, wait,
};
use obapp_api::{LoginRequest, SessionOpened};
use serde_json::Value;

/// Runs `test` beside an ETCS session, which must lose no packet and be told nothing.
fn beside_etcs(lab: &Lab, test: impl FnOnce() -> Result<()>) -> Result<(Player, SessionOpened)> {
    let etcs = Player::ready(lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    stream.await_echoes(5)?;
    let events = etcs.events();
    test()?;
    stream.await_echoes(5)?;
    stream.finish().flawless()?;
    assert_eq!(etcs.events(), events);
    Ok((etcs, session))
}

fn starts_of(lab: &Lab, application: &str) -> usize {
    let line = format!("client starts application={application}");
    lab.directory().log(GATEWAY).matches(&line).count()
}

fn has_client(status: &Value, mc_id: &str) -> bool {
    let mut clients = status["clients"].as_array().into_iter().flatten();
    clients.any(|client| client["mcId"] == mc_id && client["ready"] == true)
}

#[test]
fn an_application_is_removed_and_added_again() -> Result<()> {
    let lab = Lab::small()?;
    let file = lab.directory().config(GATEWAY);
    let original = fs::read(&file)?;
    beside_etcs(&lab, || {
        let ato = Player::ready(&lab, "ato")?;
        let session = ato.open("ato-ts", Family::V6)?;
        let report = lab.reload("applications = { ato = false, legacy = false }")?;
        let expected = "reloaded, with changes to:\n  applications.ato (removed)\n  \
            applications.legacy (removed)\n";
        assert_eq!(report, expected);
        let end = ato.await_closure(session.session_id)?;
        assert_eq!(end.detail, "the application is no longer configured");
        ato.await_end()?;
        lab.await_sessions("ato-ts", 0)?;
        lab.await_state("home", "lose ato", |it| {
            it["registrations"]["ato-1"].is_null()
        })?;
        assert!(Application::new(&lab, "ato")?.bind().is_err());

        fs::write(&file, &original)?;
        assert!(lab.reload("")?.contains("applications.ato (added)"));
        let ato = Player::ready(&lab, "ato")?;
        let session = ato.open("ato-ts", Family::V6)?;
        Connection::open(&ato.host, session.destination)?.exchange(10_000)?;
        Connection::open(&lab.host("legacy")?, plan::LEGACY_REMOTE.of(Family::V6))?
            .exchange(100)?;
        Ok(())
    })?;
    Ok(())
}

#[test]
fn a_changed_application_loses_only_what_it_may_no_longer_have() -> Result<()> {
    let lab = Lab::small()?;
    beside_etcs(&lab, || {
        let ato = Player::ready(&lab, "ato")?;
        let denied = ato.open("rbc-a", Family::V6)?;
        let unaddressed = ato.open("ato-ts", Family::V4)?;
        let kept = ato.open("ato-ts", Family::V6)?;
        lab.reload(
            "[applications.ato]
            addresses = ['fd00:1::20']
            aliases = ['test.reloaded']
            access = [{ alias = 'id031123.*', action = 'deny' }]",
        )?;
        assert!(
            ato.await_closure(denied.session_id)?
                .detail
                .contains("access rules")
        );
        assert!(
            ato.await_closure(unaddressed.session_id)?
                .detail
                .contains("address")
        );
        assert!(ato.open("rbc-a", Family::V6).is_err());
        lab.await_state("home", "see the new alias alone", |state| {
            state["aliases"]["test.reloaded"][0] == "ato-1"
                && state["aliases"][plan::ATO_ALIAS][0].is_null()
        })?;
        assert_eq!(ato.call(ato.binding.sessions())?, [kept.session_id]);
        Connection::open(&ato.host, kept.destination)?.exchange(10_000)?;
        assert_eq!(starts_of(&lab, "ato"), 1);

        lab.reload(
            "applications.ato.users = [
                { mc-id = 'ato-2@home.example', password = { file = 'secrets/ato-2' } },
                { mc-id = 'driver-1@home.example', password = { file = 'secrets/driver-1' } }]",
        )?;
        lab.await_status(GATEWAY, "use ato-2", |it| {
            has_client(it, "ato-2@home.example")
        })?;
        assert!(
            ato.await_closure(kept.session_id)?
                .detail
                .contains("MC user")
        );
        lab.await_sessions("ato-ts", 0)?;
        ato.open("ato-ts", Family::V6)?;

        lab.reload("applications.ato.static-id = 'ato-9'")?;
        ato.await_end()?;
        let mut renamed = Application::new(&lab, "ato")?;
        renamed.registration.static_id = "ato-9".parse()?;
        renamed.bind()?.await_availability(true)
    })?;
    Ok(())
}

#[test]
fn policy_applies_at_once() -> Result<()> {
    let lab = Lab::small()?;
    beside_etcs(&lab, || {
        let tcms = Player::ready(&lab, "tcms")?;
        assert!(tcms.open("depot", Family::V6).is_err());
        assert!(!lab.directory().log(GATEWAY).contains("DEBUG"));
        let report = lab.reload(
            "log-level = 'debug'
            limits.sessions = 1
            timers.radio-silence = '20s'
            categories.tcms.priority = 123456
            radios.radio0.uplink-rate = '50mbit'
            applications.tcms.remotes = [
                { id = 'depot', mcdata-id = 'sip:tcms-ground@home.example' }]",
        )?;
        let changed: Vec<_> = report.lines().skip(1).map(str::trim).collect();
        let expected = "log-level timers limits radios.radio0.uplink-rate categories.tcms \
            applications.tcms";
        assert_eq!(changed.join(" "), expected);

        let session = tcms.open("depot", Family::V6)?;
        lab.await_session(session.session_id, "rank", |it| it["priority"] == 123_456)?;
        let refusal = tcms.open("depot", Family::V4).unwrap_err().to_string();
        assert!(refusal.contains("limits.sessions"), "{refusal}");
        lab.await_logged("DEBUG")?;

        lab.reload("limits = { requests-per-second = 1, request-burst = 1 }")?;
        wait::until_true("the new rate to bite", || {
            let refusal = tcms.call(tcms.binding.sessions()).err();
            Ok(refusal.is_some_and(|it| it.to_string().contains("1 requests a second")))
        })
    })?;
    Ok(())
}

#[test]
fn a_client_takes_new_settings_once_its_sessions_have_ended() -> Result<()> {
    let lab = Lab::small()?;
    let uses = |user: &str, transport: &str| {
        lab.await_state("home", &format!("have {user} on {transport}"), |state| {
            let used = state["registrations"][user]["transport"].as_str();
            used.is_some_and(|used| used.eq_ignore_ascii_case(transport))
        })
    };
    let (etcs, session) = beside_etcs(&lab, || {
        assert!(
            lab.reload("domains.home.transport = 'tls'")?
                .contains("domains.home")
        );
        uses("ato-1", "tls")?;
        uses("etcs-1", "tcp").map(drop)
    })?;
    etcs.close(session.session_id)?;
    uses("etcs-1", "tls").map(drop)
}

#[test]
fn a_link_moves_and_a_driver_goes_with_the_permission() -> Result<()> {
    let lab = Lab::small()?;
    beside_etcs(&lab, || {
        let (legacy, old) = (lab.host("legacy")?, plan::LEGACY_REMOTE.of(Family::V6));
        Connection::open(&legacy, old)?.exchange(100)?;
        let tcms = Player::ready(&lab, "tcms")?;
        let password = fs::read_to_string(lab.directory().password_file("driver-1"))?;
        let login = LoginRequest::new("driver-1@home.example".parse()?, password);
        tcms.call(tcms.binding.log_in(&login))?;

        lab.reload(
            "applications.tcms.may = []
            applications.legacy.links = [{ remote = 'tcms-ground', address = 'fd00:200::2' }]",
        )?;
        lab.await_state("home", "lose the driver", |it| {
            it["registrations"]["driver-1"].is_null()
        })?;
        lab.await_sessions("tcms-ground", 0)?;
        let dropped = lab.dropped("no-session")?;
        assert!(!ping(&legacy, old, Duration::from_secs(1))?);
        lab.await_dropped("no-session", dropped + 1)?;
        Connection::open(&legacy, "fd00:200::2".parse()?)?
            .exchange(100)
            .map(drop)
    })?;
    Ok(())
}

#[test]
fn a_session_follows_its_category_to_another_radio_and_a_new_domain_serves() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("domains.abroad = false")
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let connection = Connection::open(&etcs.host, session.destination)?;
    lab.reload("categories.etcs.radios = ['radio1', 'radio0']")?;
    lab.await_session(session.session_id, "move", |it| it["radio"] == "radio1")?;
    connection.exchange(10_000)?;

    let (host, issuer) = (plan::ABROAD.sip_host(), plan::ABROAD.issuer());
    let report = lab.reload(&format!(
        "domains.abroad = {{ plmn = '001-02', sip-domain = 'abroad.example', \
            pcscf = ['{host}'], idms = '{issuer}', ca = 'pki/ca.pem' }}"
    ))?;
    assert!(report.contains("domains.abroad (added)"), "{report}");
    lab.gateway_command(GATEWAY, "transition", &["abroad"])?;
    etcs.await_transition()?;
    let new = etcs.open("rbc-b", Family::V6)?;
    lab.await_session(new.session_id, "run abroad", |it| it["domain"] == "abroad")?;
    connection.exchange(10_000).map(drop)
}

#[test]
fn a_bad_file_or_one_that_needs_a_restart_changes_nothing() -> Result<()> {
    let lab = Lab::small()?;
    let file = lab.directory().config(GATEWAY);
    let original = fs::read(&file)?;
    beside_etcs(&lab, || {
        let ato = Player::ready(&lab, "ato")?;
        for (patch, named) in [
            ("timers.answr = '1s'", "timers.answr"),
            (
                "api.crl = 'pki/ca.pem'",
                "api.crl: it holds no revocation list",
            ),
            (
                "api.key.file = 'pki/etcs.key'",
                "not the key of `certificate`",
            ),
            (
                "api.listen = ['10.0.1.1:9443']",
                "restart can change api.listen;",
            ),
            ("ops.listen = []", "restart can change ops.listen;"),
            ("lan.interface = 'lan1'", "restart can change lan;"),
            (
                "radios.radio0.mtu = 1300",
                "restart can change radios.radio0;",
            ),
            (
                "domains.abroad = false",
                "restart can change domains.abroad (removed);",
            ),
            (
                "domains.home.plmn = '001-09'",
                "restart can change domains.home.plmn;",
            ),
        ] {
            fs::write(&file, &original)?;
            lab.patch_config(GATEWAY, "applications.ato = false")?;
            let refusal = lab.reload(patch).unwrap_err().to_string();
            assert!(refusal.contains(named), "{refusal}");
            let alarm = lab.await_alarm("reload-refused")?;
            assert!(alarm["detail"].to_string().contains(named), "{alarm}");
        }
        ato.open("ato-ts", Family::V6)?;
        fs::write(&file, &original)?;
        assert_eq!(lab.reload("")?, "reloaded; nothing has changed\n");
        lab.await_no_alarm()
    })?;
    Ok(())
}
