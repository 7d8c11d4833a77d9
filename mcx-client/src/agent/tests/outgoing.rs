//! Placing calls.

use super::*;
use crate::{CallFailure, FailureKind, Party, Target};

impl Rig {
    #[track_caller]
    fn failure(&mut self) -> CallFailure {
        match self.event() {
            Event::Failed { failure, .. } => failure,
            other => panic!("{other:?}"),
        }
    }

    fn dial_alias(&mut self) -> Message {
        let offer = Offer {
            target: Target::Alias(alias("rbc-a")),
            own_alias: Some(alias("train")),
            ..offer()
        };
        self.command(Command::Call(CallId::next(), offer));
        self.take("INVITE")
    }

    fn redirect(&mut self, invite: &Message) {
        let choice = info(
            "<mcdata-request-uri><mcdataURI>sip:rbc@home.example</mcdataURI></mcdata-request-uri>",
        );
        self.receive(reply(
            invite,
            300,
            &format!("m: <sip:not-a-target@core>\nc: {INFO}"),
            &choice,
        ));
        assert_eq!(self.take("ACK").branch(), invite.branch());
    }
}

#[test]
fn a_call_to_an_alias_follows_the_300_and_reports_the_addresses() {
    let mut rig = Rig::ready();
    let first = rig.dial_alias();
    assert_has(
        &first,
        &[
            "uri=\"sip:rbc-a@home.example\"",
            "alias-ind>true<",
            "priority>110400<",
            "sip:train@",
        ],
    );
    rig.redirect(&first);
    let second = rig.take("INVITE");
    assert_has(
        &second,
        &[
            "INVITE sip:mcdata@home.example ",
            "uri=\"sip:rbc@home.example\"",
            "called-functional-alias-URI",
        ],
    );
    assert!(!text(&second).contains("alias-ind"));

    let data = r#"<anyExt><application-data>{"FRMCS":{"IPconResponseIPaddr":{"DataHostV6":"fd00:a::10"}}}</application-data></anyExt>"#;
    let fields =
        format!("m: <sip:session@core>\nRecord-Route: <sip:far;lr>, <sip:near;lr>\n{MULTIPART}");
    rig.answer(&second, 180, "");
    rig.receive(reply(&second, 200, &fields, &sdp_and_info(5000, data)));
    assert_has(
        &rig.take("ACK"),
        &[
            "ACK sip:session@core ",
            "Route: <sip:near;lr>\r\nRoute: <sip:far;lr>",
            "CSeq: 1 ACK",
        ],
    );
    let Event::Answered {
        peer,
        addresses,
        answered_by,
        ..
    } = rig.event()
    else {
        panic!()
    };
    assert_eq!(
        (peer.address, peer.source_port),
        ("[fd00::2]:5000".parse().unwrap(), 5000)
    );
    assert_eq!(addresses.data_host_v6, "fd00:a::10".parse().ok());
    let mcdata_id = "sip:rbc@home.example".parse().ok();
    assert_eq!(
        answered_by,
        Party {
            alias: Some(alias("rbc-a")),
            mcdata_id,
            subscriber: None
        }
    );
}

#[test]
fn only_one_300_is_followed() {
    let mut rig = Rig::ready();
    let first = rig.dial_alias();
    rig.redirect(&first);
    let second = rig.take("INVITE");
    rig.redirect(&second);
    assert_eq!(rig.failure().kind, FailureKind::NotReachable);
    rig.assert_quiet();
}

#[test]
fn failures_are_classified_by_status_and_warning() {
    use FailureKind::*;
    for (status, warning, kind) in [
        (403, "145 unable to determine called party", NotReachable),
        (404, "no binding", NotReachable),
        (404, "141 user unknown", Network),
        (403, "141 user unknown", Network),
        (403, "229 not allowed", NotAllowed),
        (480, "110 declined", Declined),
        (603, "no, thanks", Declined),
        (599, "never heard of", Network),
    ] {
        let mut rig = Rig::ready();
        let (_, invite) = rig.dial();
        rig.answer(&invite, status, &format!("Warning: 399 core \"{warning}\""));
        let detail = format!("{status} Said ({warning})");
        assert_eq!(
            rig.failure(),
            CallFailure {
                kind,
                status: Some(status),
                detail,
                retry_after: None
            }
        );
    }
}

#[test]
fn a_bare_403_is_the_callees_unless_the_check_shows_that_the_client_is_forgotten() {
    use FailureKind::*;
    for (verdict, kind) in [
        (Some(200), NotAllowed),
        (Some(400), NotAllowed),
        (None, NotAllowed),
        (Some(403), Network),
        (Some(412), Network),
        (Some(503), Network),
    ] {
        let mut rig = Rig::ready();
        rig.obliging = false;
        let (_, invite) = rig.dial();
        rig.answer(&invite, 403, "");
        assert!(rig.events.is_empty());
        let check = rig.take("PUBLISH");
        match verdict {
            Some(status) => rig.answer(&check, status, ""),
            None => rig.pass(secs(2)),
        }
        assert_eq!(rig.failure().kind, kind, "{verdict:?}");
        let is_forgotten = matches!(verdict, Some(403 | 412));
        assert_eq!(rig.is_ready(), !is_forgotten, "{verdict:?}");
    }
}

#[test]
fn a_bare_403_is_not_the_callees_when_the_flow_breaks_under_the_check() {
    let mut rig = Rig::ready();
    rig.obliging = false;
    let (_, invite) = rig.dial();
    rig.answer(&invite, 403, "");
    rig.take("PUBLISH");
    rig.input(Input::FlowBroken("it closed the connection".into()));
    assert_eq!(rig.failure().kind, FailureKind::Network);
}

#[test]
fn a_challenge_and_a_422_are_met_in_the_same_call() {
    let mut rig = Rig::ready();
    let (call, first) = rig.dial();
    rig.answer(
        &first,
        407,
        "Proxy-Authenticate: Digest realm=\"r\", nonce=\"n\"",
    );
    let second = rig.take("INVITE");
    rig.answer(&second, 422, "Min-SE: 1800");
    let third = rig.take("INVITE");
    assert_has(
        &third,
        &[
            first.call_id(),
            "CSeq: 3 INVITE",
            "Session-Expires: 1800",
            "Min-SE: 1800",
        ],
    );
    rig.sent.clear();
    rig.receive(acceptance(&third, ""));
    assert_has(
        &rig.take("ACK"),
        &["CSeq: 3 ACK", field(&third, "Proxy-Authorization")],
    );
    rig.command(Command::HangUp(call, Ending::Release));
    let bye = rig.take("BYE");
    assert_has(&bye, &["CSeq: 4 BYE", "uri=\"sip:session@core\""]);
    assert_eq!(bye.headers.get("Reason"), None);
}

#[test]
fn cancel_waits_for_a_provisional_response() {
    let mut rig = Rig::ready();
    let (call, invite) = rig.dial();
    rig.command(Command::HangUp(call, Ending::Release));
    rig.assert_quiet();
    rig.answer(&invite, 100, "");
    rig.answer(&invite, 180, "");
    let cancel = rig.grant("CANCEL");
    assert_has(
        &cancel,
        &[
            field(&invite, "Via"),
            "CSeq: 1 CANCEL",
            "Route: <sip:orig@scscf;lr>",
        ],
    );
    rig.answer(&invite, 487, "");
    rig.take("ACK");
    rig.pass(secs(600));
    rig.assert_quiet();
}

#[test]
fn a_cancelled_invite_is_not_repeated_for_a_challenge() {
    let mut rig = Rig::ready();
    let (call, invite) = rig.dial();
    rig.command(Command::HangUp(call, Ending::Release));
    rig.answer(
        &invite,
        407,
        "Proxy-Authenticate: Digest realm=\"r\", nonce=\"n\"",
    );
    assert_eq!(rig.names(), ["ACK"]);
}

#[test]
fn a_200_that_crosses_the_cancel_is_acknowledged_and_ended() {
    for ending in [Ending::Release, Ending::Failure] {
        let mut rig = Rig::ready();
        let (call, invite) = rig.dial();
        rig.answer(&invite, 100, "");
        rig.command(Command::HangUp(call, ending));
        rig.receive(acceptance(&invite, ""));
        rig.receive(acceptance(&invite, ""));
        assert_eq!(rig.names(), ["CANCEL", "ACK", "BYE", "ACK"]);
        assert_eq!(
            rig.take("BYE").headers.get("Reason").is_some(),
            ending == Ending::Failure
        );
        assert_eq!(rig.events, []);
    }
}

#[test]
fn a_second_answer_is_ended_and_the_first_is_kept() {
    let mut rig = Rig::ready();
    let (_, invite) = rig.call("");
    let mut fork = acceptance(&invite, "");
    fork.headers
        .set_first("To", "<sip:mcdata@home.example>;tag=fork");
    rig.receive(fork);
    assert_eq!(
        [rig.take("ACK").tag("To"), rig.take("BYE").tag("To")],
        [Some("fork"); 2]
    );
    rig.assert_quiet();
}

#[test]
fn an_unusable_answer_ends_the_call_with_its_cause() {
    let other_family = sdp(5000).replace("IP6 fd00::2", "IP4 10.0.0.2");
    for (body, cause) in [
        ("", "no SDP"),
        (&sdp(0), "no m=application"),
        (&other_family, "IP version"),
    ] {
        let mut rig = Rig::ready();
        let (_, invite) = rig.dial();
        rig.receive(reply(
            &invite,
            200,
            &format!("m: <sip:session@core>\n{SDP}"),
            body,
        ));
        assert_eq!(rig.names(), ["ACK", "BYE"]);
        assert!(rig.failure().detail.contains(cause));
    }
}

#[test]
fn a_path_change_fails_a_pending_call_whose_late_200_is_ended_as_a_failure() {
    let mut rig = Rig::ready();
    let (_, invite) = rig.dial();
    rig.move_to("wwan1");
    assert_eq!(rig.failure().kind, FailureKind::Network);
    rig.receive(acceptance(&invite, ""));
    assert_has(&rig.take("ACK"), &["[fd00::1]:40002"]);
    assert_has(&rig.take("BYE"), &["FAILURE_CAUSE"]);
    assert_eq!(rig.events, []);
}

#[test]
fn no_call_waits_for_ever() {
    let mut rig = Rig::ready();
    rig.dial();
    assert_eq!(rig.run(secs(600), |rig| !rig.events.is_empty()), secs(32));
    assert_eq!(rig.failure().kind, FailureKind::Network);

    let (_, invite) = rig.dial();
    rig.answer(&invite, 180, "");
    assert_eq!(rig.wait_for("CANCEL").1, secs(180));
    assert_eq!(rig.failure().kind, FailureKind::NotReachable);

    rig.command(Command::SetPath(None));
    rig.command(Command::Call(CallId::next(), offer()));
    assert_eq!(rig.failure().detail, "the client is not ready");
}

#[test]
fn a_large_request_goes_by_tcp_and_falls_back_to_udp() {
    let mut rig = Rig::ready_over(Transport::Udp);
    rig.command(Command::Call(CallId::next(), offer()));
    let (channel, by_tcp) = rig.take_with_channel("INVITE");
    assert_eq!(channel, Channel::Stream);
    assert_has(&by_tcp, &["Via: SIP/2.0/TCP"]);

    rig.input(Input::StreamEnded { refused: true });
    let (channel, by_udp) = rig.take_with_channel("INVITE");
    assert_eq!(
        (channel, text(&by_udp)),
        (
            Channel::Datagram,
            text(&by_tcp).replace("2.0/TCP", "2.0/UDP")
        )
    );
    assert_eq!(rig.wait_for("INVITE").1.as_millis(), 500);
    rig.answer(&by_udp, 100, "");
    rig.pass(secs(100));
    rig.assert_quiet();
}

#[test]
fn a_large_request_takes_tcp_again_as_soon_as_that_is_back() {
    let mut rig = Rig::ready_over(Transport::Udp);
    for (input, channel) in [
        (Input::StreamEnded { refused: true }, Channel::Datagram),
        (Input::StreamOpened, Channel::Stream),
    ] {
        rig.input(input);
        rig.command(Command::Call(CallId::next(), offer()));
        assert_eq!(rig.take_with_channel("INVITE").0, channel);
    }
}

#[test]
fn a_strict_router_is_addressed_as_rfc_3261_says() {
    let mut rig = Rig::ready();
    let (call, _) = rig.call("Record-Route: <sip:far;lr>\nRecord-Route: <sip:strict>");
    rig.command(Command::HangUp(call, Ending::Release));
    assert_has(
        &rig.take("BYE"),
        &[
            "BYE sip:strict ",
            "Route: <sip:far;lr>\r\nRoute: <sip:session@core>",
        ],
    );
}
