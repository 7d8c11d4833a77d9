//! Taking calls.

use super::*;
use crate::{Addresses, CallEnd, SessionMark};

impl Rig {
    fn ring(&mut self, call_id: &str, fields: &str) -> CallId {
        self.receive(request(
            "INVITE",
            call_id,
            &format!("{SDP}\n{fields}"),
            &sdp(5000),
        ));
        self.take("100");
        match self.event() {
            Event::Incoming { call, .. } => call,
            other => panic!("{other:?}"),
        }
    }

    fn pick_up(&mut self, call: CallId) -> Message {
        let addresses = Addresses {
            data_host_v4: "10.1.0.10".parse().ok(),
            ..Addresses::default()
        };
        self.command(Command::Accept(call, Answer::new(offer().media, addresses)));
        self.take("200")
    }
}

#[test]
fn an_accepted_call_is_confirmed_by_its_ack_and_released_by_a_bye() {
    let mut rig = Rig::ready();
    let parameters = r#"<mcdata-calling-user-id><mcdataURI>sip:rbc@home.example</mcdataURI></mcdata-calling-user-id>
        <anyExt><functional-alias-URI><mcdataURI>sip:rbc-a@home.example</mcdataURI></functional-alias-URI>
        <called-functional-alias-URI><mcdataURI>sip:train@home.example</mcdataURI></called-functional-alias-URI>
        <user-requested-priority>110400</user-requested-priority>
        <application-data>{"FRMCS":{"GatewaySession":{"id":"s","leg":2,"instance":"i"}}}</application-data></anyExt>"#;
    let fields = format!(
        "{MULTIPART}\nP-Asserted-Identity: \"A, <b>\" <sip:sub@home.example>\nk: timer\nx: 120\nRecord-Route: <sip:near;lr>"
    );
    let invite = request("INVITE", "c", &fields, &sdp_and_info(5000, parameters));
    rig.receive(invite.clone());
    rig.receive(invite);
    assert_eq!(rig.names(), ["100", "100"]);
    rig.sent.clear();
    let Event::Incoming {
        call,
        caller,
        called_alias,
        priority,
        mark,
        ..
    } = rig.event()
    else {
        panic!()
    };
    assert_eq!(
        (caller.alias, called_alias),
        (Some(alias("rbc-a")), Some(alias("train")))
    );
    assert_eq!(caller.mcdata_id, "sip:rbc@home.example".parse().ok());
    assert_eq!(
        (caller.subscriber.as_deref(), priority),
        (Some("sip:sub@home.example"), Some(110_400))
    );
    assert_eq!(
        mark,
        Some(SessionMark {
            id: "s".into(),
            leg: 2,
            instance: "i".into()
        })
    );

    let ok = rig.pick_up(call);
    assert_has(
        &ok,
        &[
            "Require: timer",
            "Session-Expires: 120;refresher=uas",
            "Record-Route: <sip:near;lr>",
            "10.1.0.10",
            "s-port=61000",
        ],
    );
    assert_eq!(text(&rig.wait_for("200").0), text(&ok));
    rig.receive(in_dialog(&ok, "ACK", 1, "", ""));
    rig.receive(in_dialog(&ok, "ACK", 1, "", ""));
    assert_eq!(rig.event(), Event::Confirmed { call });
    rig.pass(secs(59));
    rig.assert_quiet();
    rig.receive(in_dialog(&ok, "BYE", 2, "", ""));
    rig.take("200");
    assert_eq!(
        rig.event(),
        Event::Ended {
            call,
            end: CallEnd::Released
        }
    );
    rig.pass(secs(600));
    rig.assert_quiet();
}

#[test]
fn a_cancel_ends_a_ringing_call_but_not_an_accepted_one() {
    let mut rig = Rig::ready();
    let call = rig.ring("early", "");
    rig.receive(request("CANCEL", "early", "", ""));
    assert_eq!(rig.take("200").tag("To"), rig.take("487").tag("To"));
    assert_eq!(
        rig.event(),
        Event::Ended {
            call,
            end: CallEnd::Cancelled
        }
    );
    rig.command(Command::Accept(
        call,
        Answer::new(offer().media, Addresses::default()),
    ));
    rig.assert_quiet();

    let call = rig.ring("late", "");
    rig.pick_up(call);
    rig.receive(request("CANCEL", "late", "", ""));
    rig.receive(request("CANCEL", "unknown", "", ""));
    assert_eq!(rig.names(), ["200", "481"]);
    assert_eq!(rig.events, []);
}

#[test]
fn a_bye_before_the_ack_ends_the_call_and_the_repeating_of_the_200() {
    let mut rig = Rig::ready();
    let call = rig.ring("c", "");
    let ok = rig.pick_up(call);
    rig.receive(in_dialog(
        &ok,
        "BYE",
        2,
        "Reason: FAILURE_CAUSE ;cause=1;text=\"lost, alas\"",
        "",
    ));
    rig.take("200");
    assert_eq!(
        rig.event(),
        Event::Ended {
            call,
            end: CallEnd::Lost("lost, alas".into())
        }
    );
    rig.receive(in_dialog(&ok, "ACK", 1, "", ""));
    rig.pass(secs(600));
    rig.assert_quiet();
}

#[test]
fn the_bye_of_a_callee_waits_for_the_ack() {
    let mut rig = Rig::ready();
    let call = rig.ring("c", "Record-Route: <sip:near;lr>, <sip:far;lr>");
    let ok = rig.pick_up(call);
    rig.command(Command::HangUp(call, Ending::Release));
    rig.assert_quiet();
    rig.receive(in_dialog(&ok, "ACK", 1, "", ""));
    assert_has(
        &rig.take("BYE"),
        &[
            "BYE sip:session@core ",
            "Route: <sip:near;lr>\r\nRoute: <sip:far;lr>",
        ],
    );
    rig.assert_quiet();
}

#[test]
fn a_call_without_an_ack_is_lost() {
    let mut rig = Rig::ready();
    let call = rig.ring("c", "");
    rig.pick_up(call);
    assert_eq!(rig.wait_for("BYE").1, secs(32));
    assert_eq!(
        rig.event(),
        Event::Ended {
            call,
            end: CallEnd::Lost("no ACK came".into())
        }
    );
}

#[test]
fn a_rejection_carries_its_text_and_is_repeated_over_udp_until_the_ack() {
    let mut rig = Rig::ready_over(Transport::Udp);
    let call = rig.ring("c", "");
    rig.command(Command::Reject(
        call,
        Rejection::NotAllowed,
        "not \"you\"\r\nX: ü".into(),
    ));
    let refusal = rig.take("403");
    assert_eq!(refusal.summary(), "403 Forbidden (not \"you\"  X: ü)");
    rig.wait_for("403");
    rig.receive(in_dialog(&refusal, "ACK", 1, "", ""));
    rig.pass(secs(600));
    rig.assert_quiet();
}

#[test]
fn a_ringing_call_ends_with_its_path_or_its_time() {
    let mut rig = Rig::ready();
    rig.ring("forgotten", "");
    assert_eq!(rig.wait_for("408").1, secs(180));
    assert!(matches!(
        rig.event(),
        Event::Ended {
            end: CallEnd::Lost(_),
            ..
        }
    ));
    rig.ring("cut-off", "");
    rig.command(Command::SetPath(None));
    rig.take("480");
    assert!(matches!(
        rig.event(),
        Event::Ended {
            end: CallEnd::Lost(_),
            ..
        }
    ));
}

#[test]
fn bad_requests_get_the_status_that_names_their_fault() {
    let mut rig = Rig::ready();
    let (good, audio) = (sdp(5000), sdp(5000).replace("application", "audio"));
    let cases = [
        ("INVITE", "", "", "488"),
        ("INVITE", SDP, &audio, "488"),
        (
            "INVITE",
            MULTIPART,
            &sdp_and_info(5000, "<unclosed>"),
            "400",
        ),
        (
            "INVITE",
            &format!("{SDP}\nRequire: 100rel, timer"),
            &good,
            "420",
        ),
        ("INVITE", &format!("{SDP}\nk: timer\nx: 30"), &good, "422"),
        ("MESSAGE", "", "", "405"),
        ("BYE", "", "", "481"),
        ("NOTIFY", "", "", "481"),
        ("OPTIONS", "", "", "200"),
    ];
    for (number, (method, fields, body, status)) in cases.into_iter().enumerate() {
        rig.receive(request(method, &number.to_string(), fields, body));
        rig.take(status);
        rig.assert_quiet();
    }
    rig.receive(message("BYE sip:a SIP/2.0\nVia: SIP/2.0/TCP core", ""));
    rig.take("400");
}

#[test]
fn thousands_of_calls_leave_nothing_behind() {
    let mut rig = Rig::ready();
    let timers_at_rest = rig.agent.cx.schedule.len();
    let accepted: Vec<_> = (0..4096)
        .map(|number| {
            let call = rig.ring(&number.to_string(), "");
            let ok = rig.pick_up(call);
            rig.receive(in_dialog(&ok, "ACK", 1, "", ""));
            assert_eq!(rig.event(), Event::Confirmed { call });
            (call, ok)
        })
        .collect();
    for (call, ok) in accepted {
        rig.receive(in_dialog(&ok, "BYE", 2, "", ""));
        rig.take("200");
        assert_eq!(
            rig.event(),
            Event::Ended {
                call,
                end: CallEnd::Released
            }
        );
    }
    rig.pass(secs(33));
    assert_eq!(rig.agent.cx.schedule.len(), timers_at_rest);
    assert_eq!(rig.agent.cx.responses.next_deadline(), None);
}
