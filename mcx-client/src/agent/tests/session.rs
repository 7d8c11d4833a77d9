//! Established calls: session timers, moving media, and new paths.

use super::*;
use crate::{CallEnd, MediaPeer};

const WE_REFRESH: &str = "Session-Expires: 90;refresher=uac";

fn moved(call: CallId, port: u16) -> Event {
    let address = format!("[fd00::2]:{port}").parse().unwrap();
    Event::MediaChanged {
        call,
        peer: MediaPeer::new(address),
    }
}

#[test]
fn a_session_is_refreshed_by_update_until_the_peer_turns_out_not_to_take_it() {
    let mut rig = Rig::ready();
    let (call, invite) = rig.call(&format!(
        "{WE_REFRESH}\nAllow: BYE, UPDATE\nRecord-Route: <sip:near;lr>"
    ));
    let (update, waited) = rig.wait_for("UPDATE");
    assert_eq!((waited, update.body.len()), (secs(45), 0));
    assert_has(&update, &[WE_REFRESH]);
    rig.answer(&update, 200, WE_REFRESH);
    let (update, _) = rig.wait_for("UPDATE");
    rig.answer(&update, 501, "");

    let (reinvite, _) = rig.wait_for("INVITE");
    assert_has(&invite, &[str::from_utf8(&reinvite.body).unwrap()]);
    rig.receive(reply(
        &reinvite,
        200,
        &format!("{WE_REFRESH}\n{SDP}"),
        &sdp(6000),
    ));
    assert_has(
        &rig.take("ACK"),
        &[
            "ACK sip:session@core ",
            "Route: <sip:near;lr>",
            "CSeq: 4 ACK",
        ],
    );
    assert_eq!(rig.event(), moved(call, 6000));
}

#[test]
fn a_peer_that_stops_refreshing_loses_the_call() {
    let mut rig = Rig::ready();
    let (call, invite) = rig.call("Session-Expires: 90;refresher=uas");
    rig.pass(secs(45));
    rig.receive(in_dialog(
        &invite,
        "UPDATE",
        1,
        &format!("Supported: timer\n{WE_REFRESH}"),
        "",
    ));
    let ok = rig.take("200");
    assert_eq!(
        (field(&ok, "Session-Expires"), ok.body.len()),
        ("90;refresher=uac", 0)
    );
    let (bye, waited) = rig.wait_for("BYE");
    assert_eq!(
        (waited, bye.headers.get("Reason").is_some()),
        (secs(60), true)
    );
    assert_eq!(
        rig.event(),
        Event::Ended {
            call,
            end: CallEnd::Lost("the session timer expired".into())
        }
    );
}

#[test]
fn a_refresh_outlasts_a_tunnel_but_not_a_481() {
    let mut rig = Rig::ready();
    let (call, _) = rig.call(&format!("{WE_REFRESH}\nAllow: UPDATE"));
    let (update, _) = rig.wait_for("UPDATE");
    rig.answer(&update, 408, "");
    let (update, _) = rig.wait_for("UPDATE");
    rig.answer(&update, 422, "Min-SE: 200");
    let (update, _) = rig.wait_for("UPDATE");
    assert_has(&update, &["Session-Expires: 200"]);
    rig.assert_quiet();
    rig.answer(&update, 481, "");
    assert!(
        matches!(rig.event(), Event::Ended { call: ended, end: CallEnd::Lost(_) } if ended == call)
    );
    rig.pass(secs(600));
    rig.assert_quiet();
}

#[test]
fn crossing_reinvites_are_refused_and_ours_is_repeated() {
    let mut rig = Rig::ready();
    let (_, invite) = rig.call(WE_REFRESH);
    let (ours, _) = rig.wait_for("INVITE");
    rig.receive(in_dialog(&invite, "INVITE", 1, SDP, &sdp(6000)));
    rig.take("491");
    rig.answer(&ours, 491, "");
    let (_, waited) = rig.wait_for("INVITE");
    assert!((2100..=4000).contains(&waited.as_millis()), "{waited:?}");
    assert_eq!(rig.events, []);
}

#[test]
fn a_reinvite_moves_the_media_with_or_without_an_offer() {
    let mut rig = Rig::ready();
    let (call, invite) = rig.call("");
    rig.receive(in_dialog(
        &invite,
        "INVITE",
        1,
        &format!("{SDP}\nm: <sip:elsewhere@core>"),
        &sdp(6000),
    ));
    assert_has(&rig.take("200"), &["m=application 61000 udp MCDATA"]);
    assert_eq!(rig.event(), moved(call, 6000));
    rig.receive(in_dialog(&invite, "ACK", 1, "", ""));

    rig.receive(in_dialog(&invite, "INVITE", 2, "", ""));
    assert_has(&rig.take("200"), &["m=application 61000 udp MCDATA"]);
    rig.receive(in_dialog(&invite, "ACK", 2, SDP, &sdp(7000)));
    assert_eq!(rig.event(), moved(call, 7000));

    rig.receive(in_dialog(&invite, "INVITE", 3, SDP, &sdp(0)));
    rig.take("488");
    rig.pass(secs(100));
    rig.assert_quiet();
    rig.command(Command::HangUp(call, Ending::Release));
    assert_eq!(rig.take("BYE").uri(), "sip:elsewhere@core");
}

#[test]
fn a_bye_with_another_tag_ends_nothing() {
    let mut rig = Rig::ready();
    let (_, invite) = rig.call("");
    let mut bye = in_dialog(&invite, "BYE", 1, "", "");
    bye.headers
        .set_first("From", "<sip:mcdata@home.example>;tag=other");
    rig.receive(bye);
    rig.take("481");
    rig.assert_quiet();
}

#[test]
fn calls_survive_the_loss_of_the_path_and_their_byes_go_by_the_next() {
    let mut rig = Rig::ready();
    let [(in_flight, _), (offline, _), (_, kept)] = [(); 3].map(|()| rig.call("Allow: UPDATE"));
    rig.command(Command::HangUp(in_flight, Ending::Release));
    rig.take("BYE");
    rig.command(Command::SetPath(None));
    rig.command(Command::HangUp(offline, Ending::Failure));
    rig.pass(secs(10));
    rig.assert_quiet();

    rig.move_to("wwan1");
    assert_has(&rig.grant("BYE"), &["[fd00::1]:40002", "CSeq: 3 BYE"]);
    assert_has(&rig.grant("BYE"), &["[fd00::1]:40002", "FAILURE_CAUSE"]);
    assert_has(
        &rig.wait_for("UPDATE").0,
        &[kept.call_id(), "Contact: <sip:etcs@[fd00::1]:40002"],
    );
    assert_eq!(rig.events, []);
}
