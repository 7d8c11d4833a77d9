//! Registration, authorisation, migration and stopping.

use super::*;

const CHALLENGE: &str =
    "Digest realm=\"home.example\", nonce=\"n1\", algorithm=SHA-256, qop=\"auth\"";

fn challenge(rig: &mut Rig, request: &Message, suffix: &str) {
    match request.method() {
        "REGISTER" => rig.answer(
            request,
            401,
            &format!("WWW-Authenticate: {CHALLENGE}{suffix}"),
        ),
        _ => rig.answer(
            request,
            407,
            &format!("Proxy-Authenticate: {CHALLENGE}{suffix}"),
        ),
    }
}

fn visitor() -> Rig {
    let mut config = config();
    config.home_idms = Some(config.domain.idms.clone());
    Rig::connected(config)
}

#[test]
fn registration_runs_beside_the_login_and_authorisation_follows_the_service_route() {
    let mut rig = Rig::new(config());
    rig.move_to("wwan0");
    let first = rig.take("REGISTER");
    challenge(&mut rig, &first, "");
    let second = rig.grant("REGISTER");
    assert_eq!(second.call_id(), first.call_id());
    assert_has(
        &second,
        &[
            "CSeq: 2 REGISTER",
            "nc=00000001",
            "<sip:etcs@[fd00::1]:40001;transport=tcp>",
            "+g.3gpp.mcdata.ipconn",
        ],
    );
    assert_eq!(rig.status, Status::Starting(Step::Login));

    rig.log_in();
    let publish = rig.take("PUBLISH");
    challenge(&mut rig, &publish, "");
    let publish = rig.grant("PUBLISH");
    let route: Vec<_> = publish.headers.list("Route").collect();
    assert_eq!(
        route,
        [
            "<sip:[fd00::5]:5060;transport=tcp;lr>",
            "<sip:orig@scscf;lr>"
        ]
    );
    assert_has(
        &publish,
        &[
            "Proxy-Authorization",
            "Expires: 4294967295",
            "<mcdataString>token-",
        ],
    );
    assert_eq!(
        rig.status,
        Status::Ready {
            mcdata_id: USER.parse().unwrap(),
            path: path("wwan0")
        }
    );
}

#[test]
fn a_wrong_sip_password_is_tried_ever_more_rarely_whatever_the_path_does() {
    for verdict in [401, 403] {
        let mut rig = Rig::connected(config());
        let (start, mut guesses) = (rig.now, 0);
        while rig.now < start + secs(3600) {
            while rig.has_sent("REGISTER") {
                let register = rig.take("REGISTER");
                let is_guess = register.headers.get("Authorization").is_some();
                guesses += u32::from(is_guess);
                rig.answer(
                    &register,
                    if is_guess { verdict } else { 401 },
                    &format!("WWW-Authenticate: {CHALLENGE}"),
                );
            }
            rig.assert_failing(Step::Registration, true, &verdict.to_string());
            rig.command(Command::SetPath(None));
            rig.pass(secs(1));
            rig.command(Command::SetPath(Some(path("wwan0"))));
            if rig
                .actions
                .iter()
                .any(|action| matches!(action, Action::Connect { .. }))
            {
                rig.connect();
            }
            rig.actions.clear();
        }
        assert!((10..=20).contains(&guesses), "{guesses}");
    }
}

#[test]
fn a_refused_login_is_not_repeated_for_a_new_path() {
    let mut rig = Rig::new(config());
    rig.move_to("wwan0");
    rig.take_login().unwrap();
    rig.input(Input::Login(Err(Problem {
        refused: true,
        ..Problem::unreachable("wrong password")
    })));
    // Whoever sets a path expects a fresh start, and so must hear of the refusal again.
    rig.status = Status::Starting(Step::Registration);
    rig.move_to("wwan1");
    rig.assert_failing(Step::Login, true, "wrong password");
    rig.pass(secs(14));
    assert_eq!(rig.take_login(), None);
    rig.pass(secs(16));
    assert_eq!(rig.take_login(), Some(false));
}

#[test]
fn an_outage_between_refusals_does_not_start_their_pauses_afresh() {
    let mut rig = Rig::new(config());
    rig.command(Command::SetPath(Some(path("wwan0"))));
    rig.actions.clear();
    let mut fail = |refused| {
        rig.input(Input::Login(Err(Problem {
            refused,
            ..Problem::unreachable("no")
        })));
        let pause = rig.run(secs(600), |rig| !rig.actions.is_empty());
        rig.take_login().unwrap();
        pause
    };
    for least in [15, 30, 60, 120] {
        assert!(fail(true) >= secs(least));
        assert!(fail(false) <= secs(1));
    }
}

#[test]
fn a_pause_of_zero_is_refused_since_the_client_would_spin() {
    let mut hasty = config();
    hasty.timers.t1 = Duration::ZERO;
    let mut rig = Rig::new(hasty);
    rig.command(Command::SetPath(Some(path("wwan0"))));
    rig.assert_failing(Step::Registration, true, "t1 is zero");
    assert_eq!(rig.take_connect(), None);
}

#[test]
fn stale_nonces_are_answered_but_not_for_ever() {
    let mut rig = Rig::connected(config());
    for _ in 0..5 {
        let register = rig.take("REGISTER");
        challenge(&mut rig, &register, ", stale=TRUE");
    }
    rig.assert_quiet();
    rig.assert_failing(Step::Registration, true, "401");
}

#[test]
fn a_new_path_costs_one_round_trip_and_the_old_binding_is_removed() {
    let mut rig = Rig::connected(config());
    let register = rig.take("REGISTER");
    challenge(&mut rig, &register, "");
    rig.grant("REGISTER");
    rig.grant("PUBLISH");
    rig.start_watch("");

    rig.move_to("wwan1");
    assert_eq!(rig.status, Status::Starting(Step::Registration));
    let register = rig.take("REGISTER");
    assert_has(
        &register,
        &["nc=00000002", "TCP [fd00::1]:40002", "etcs@[fd00::1]:40002"],
    );
    rig.answer(
        &register,
        200,
        "m: <sip:etcs@[fd00::1]:40001;transport=tcp>, <sip:etcs@[fd00::1]:40002>;expires=99",
    );
    assert!(matches!(&rig.status, Status::Ready { path: on, .. } if *on == path("wwan1")));
    assert_eq!(rig.take_login(), None);
    assert_has(&rig.grant("REGISTER"), &["40001;transport=tcp>;expires=0"]);
    assert_has(
        &rig.take("SUBSCRIBE"),
        &["tag=server", "etcs@[fd00::1]:40002"],
    );
    assert!(rig.take("PUBLISH").body.is_empty());
}

#[test]
fn too_brief_a_registration_is_lengthened_and_renewed_at_half_of_what_was_granted() {
    let mut rig = Rig::connected(config());
    let register = rig.take("REGISTER");
    rig.answer(&register, 423, "Min-Expires: 900");
    let register = rig.take("REGISTER");
    assert_eq!(field(&register, "Expires"), "900");
    rig.answer(
        &register,
        200,
        &format!("Contact: {};expires=40", field(&register, "Contact")),
    );
    rig.grant("PUBLISH");
    assert_eq!(rig.wait_for("REGISTER").1, secs(20));
}

#[test]
fn a_failed_renewal_leaves_the_client_ready_until_the_registration_lapses() {
    let mut rig = Rig::connected(config());
    let register = rig.take("REGISTER");
    rig.answer(&register, 200, "Expires: 40");
    rig.grant("PUBLISH");
    let (register, _) = rig.wait_for("REGISTER");
    rig.answer(&register, 503, "Retry-After: 25 (maintenance)");
    assert_eq!(rig.run(secs(60), |rig| !rig.is_ready()), secs(20));
    rig.assert_failing(Step::Registration, false, "503");
    assert!((secs(5)..=secs(10)).contains(&rig.wait_for("REGISTER").1));
}

#[test]
fn a_silent_or_failing_pcscf_gives_way_to_the_next_and_then_comes_a_pause() {
    let mut rig = Rig::connected(config());
    rig.take("REGISTER");
    rig.pass(secs(4));
    assert_eq!(rig.connect().len(), 1);
    let register = rig.take("REGISTER");
    rig.answer(&register, 503, "Retry-After: 100");
    assert_eq!(rig.take_connect().unwrap().len(), 2);
    rig.input(Input::Unreachable(String::new()));
    rig.assert_failing(Step::Registration, false, "P-CSCF [fd00::5]:5060: 503");
    rig.pass(secs(99));
    assert_eq!(rig.take_connect(), None);
    rig.pass(secs(21));
    assert_eq!(rig.connect(), []);
}

#[test]
fn a_fresh_token_is_published_before_the_old_one_expires() {
    let mut rig = Rig::ready();
    rig.pass(secs(2999));
    rig.obliging = false;
    rig.pass(secs(1));
    assert!(!rig.log_in());
    rig.grant("REGISTER");
    if rig.sent.iter().any(|(_, message)| message.body.is_empty()) {
        rig.grant("PUBLISH");
    }
    assert_has(
        &rig.grant("PUBLISH"),
        &["SIP-If-Match", "mcdata-access-token"],
    );
    rig.oblige();
    assert_eq!(rig.run(secs(86_400), |rig| !rig.is_ready()), secs(86_400));
}

#[test]
fn without_a_fresh_token_service_ends_when_the_old_one_does() {
    let mut rig = Rig::ready();
    rig.pass(secs(2999));
    rig.obliging = false;
    rig.pass(secs(1));
    rig.take_login().unwrap();
    rig.input(Input::Login(Err(Problem {
        retry_after: Some(secs(1000)),
        ..Problem::unreachable("no IdMS")
    })));
    rig.oblige();
    assert_eq!(rig.run(secs(900), |rig| !rig.is_ready()), secs(600));
    rig.assert_failing(Step::Login, false, "no IdMS");
}

#[test]
fn a_refused_token_is_replaced() {
    let mut rig = Rig::connected(config());
    rig.grant("REGISTER");
    let publish = rig.take("PUBLISH");
    rig.answer(
        &publish,
        403,
        "Warning: 399 core \"101 service authorisation failed\"",
    );
    rig.assert_failing(Step::Authorisation, true, "101 service");
    rig.pass(secs(1));
    assert!(rig.log_in());
    rig.grant("PUBLISH");
    assert!(rig.is_ready());
}

#[test]
fn a_server_that_has_forgotten_a_visitor_is_noticed_and_everything_is_redone() {
    let mut rig = visitor();
    rig.command(Command::SetAliases([alias("train")].into()));
    for round in 0..2 {
        assert!(rig.grant("REGISTER").body.is_empty());
        assert_has(
            &rig.grant("REGISTER"),
            &[
                "mcdata-access-token",
                "primary-mcdata-id",
                "sip:etcs@origin.example",
            ],
        );
        assert_eq!(rig.grant("PUBLISH").headers.get("SIP-If-Match"), None);
        rig.start_watch("");
        assert_has(&rig.grant("PUBLISH"), &["sip:train@home.example"]);
        assert_eq!(rig.status, Status::Starting(Step::Aliases), "round {round}");
        rig.notify("train", "");
        assert!(rig.is_ready());

        let (check, waited) = rig.wait_for("PUBLISH");
        assert_eq!((waited, check.body.len()), (secs(60), 0));
        rig.answer(&check, 412, "");
        assert!(!rig.is_ready());
    }
    assert_eq!(
        rig.events.len(),
        1,
        "the alias was never known to be anything but active"
    );
}

#[test]
fn a_sip_core_that_has_forgotten_the_client_is_registered_with_again() {
    let mut rig = Rig::ready();
    rig.obliging = false;
    let (check, _) = rig.wait_for("PUBLISH");
    rig.answer(&check, 403, "");
    assert_eq!(rig.names(), ["REGISTER"]);
    rig.grant("REGISTER");
    assert_has(&rig.grant("PUBLISH"), &["mcdata-access-token"]);
    assert!(rig.is_ready());
}

#[test]
fn a_server_that_keeps_forgetting_is_not_hammered() {
    let mut rig = Rig::connected(config());
    rig.oblige();
    let (start, mut attempts) = (rig.now, 0);
    while rig.now < start + secs(60) {
        let (subscribe, _) = rig.wait_for("SUBSCRIBE");
        rig.answer(&subscribe, 404, "Warning: 399 core \"141 user unknown\"");
        attempts += 1;
        assert!(attempts < 25);
    }
}

#[test]
fn after_a_broken_connection_the_client_is_ready_only_when_the_server_confirms() {
    let mut rig = Rig::ready();
    rig.obliging = false;
    rig.input(Input::FlowBroken("reset".into()));
    rig.pass(secs(2));
    rig.connect();
    rig.grant("REGISTER");
    assert_eq!(rig.status, Status::Starting(Step::Authorisation));
    rig.grant("PUBLISH");
    assert!(rig.is_ready());

    rig.input(Input::FlowBroken("reset".into()));
    rig.assert_failing(Step::Registration, false, "reset");
    rig.pass(Duration::from_millis(999));
    assert_eq!(
        rig.take_connect(),
        None,
        "a connection that keeps breaking earns a longer pause"
    );
}

#[test]
fn a_new_path_ends_the_pause_after_a_broken_connection() {
    let mut rig = Rig::ready();
    rig.input(Input::FlowBroken("no route".into()));
    rig.move_to("wwan1");
    assert!(rig.is_ready());
}

#[test]
fn a_check_that_is_put_off_is_not_followed_by_the_token_at_once() {
    let mut rig = Rig::ready();
    rig.obliging = false;
    let (check, _) = rig.wait_for("PUBLISH");
    rig.answer(&check, 480, "Retry-After: 20");
    rig.grant("REGISTER");
    assert!((secs(20)..=secs(24)).contains(&rig.wait_for("PUBLISH").1));
    assert!(rig.is_ready());
}

#[test]
fn a_refused_migration_is_reported_and_retried() {
    let refusal = info(
        "<anyExt><migration-auth-result><mcdataBoolean>false</mcdataBoolean></migration-auth-result></anyExt>",
    );
    let warning = "Warning: 399 core \"179 service not authorized\"";
    for (status, fields, body) in [(403, warning, ""), (200, &format!("c: {INFO}"), &refusal)] {
        let mut rig = visitor();
        rig.grant("REGISTER");
        let migration = rig.take("REGISTER");
        rig.receive(reply(&migration, status, fields, body));
        rig.assert_failing(Step::Migration, true, "");
        rig.assert_quiet();
        rig.oblige();
        rig.run(secs(1), Rig::is_ready);
        assert!(rig.is_ready());
    }
}

#[test]
fn udp_requests_are_repeated_with_growing_pauses() {
    let mut config = config();
    (config.domain.transport, config.timers.failover) = (Transport::Udp, secs(60));
    let mut rig = Rig::connected(config);
    let first = rig.take("REGISTER");
    for expected in [500, 1000, 2000, 4000, 4000] {
        let (again, waited) = rig.wait_for("REGISTER");
        assert_eq!((text(&again), waited.as_millis()), (text(&first), expected));
    }
}

#[test]
fn stopping_goes_in_stages_and_ends_even_in_silence() {
    let mut rig = Rig::ready();
    rig.call("");
    rig.obliging = false;
    rig.command(Command::Stop);
    assert_eq!(rig.names(), ["BYE", "SUBSCRIBE"]);
    assert_has(&rig.grant("BYE"), &["Reason: FAILURE_CAUSE;cause=1"]);
    rig.grant("SUBSCRIBE");
    assert_has(
        &rig.grant("PUBLISH"),
        &["poc-settings", "Expires: 0", "SIP-If-Match"],
    );
    assert_has(&rig.grant("REGISTER"), &["Expires: 0"]);
    assert_eq!(rig.event(), Event::Stopped);

    let mut rig = Rig::ready();
    rig.obliging = false;
    rig.command(Command::Stop);
    assert_eq!(rig.run(secs(60), |rig| rig.agent.is_stopped()), secs(2));
    assert_eq!(rig.names(), ["SUBSCRIBE", "PUBLISH", "REGISTER"]);
}

#[test]
fn settings_cannot_alter_the_structure_of_a_message() {
    let mut odd_user = config();
    odd_user.sip_user = "a\"b>\r\nX: é".into();
    let mut rig = Rig::connected(odd_user);
    let register = rig.take("REGISTER");
    challenge(&mut rig, &register, "");
    let register = rig.take("REGISTER");
    assert_eq!(
        field(&register, "To"),
        "<sip:a%22b%3E%0D%0AX%3A%20%C3%A9@home.example>"
    );
    assert_eq!(register.headers.get("X"), None);

    let mut odd_psi = config();
    odd_psi.domain.psi = "sip:a@b SIP/2.0\r\nX: 1".into();
    let mut rig = Rig::new(odd_psi);
    rig.command(Command::SetPath(Some(path("wwan0"))));
    rig.assert_failing(Step::Registration, true, "is not a SIP URI");
    assert_eq!(rig.take_connect(), None);
}
