use tokio::net::UdpSocket;

use super::*;
use crate::domain::server::ipcon::recipient_list;
use crate::domain::sip::body::Parts;
use crate::domain::sip::sdp::{self, Origin, Tunnel};

fn sdp(port: u16) -> String {
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], port));
    let source_port = port;
    Tunnel {
        address,
        source_port,
    }
    .to_sdp(&Origin::new(address.ip()))
}

fn port_in(message: &Message) -> u16 {
    let parts = Parts::of(message).unwrap();
    let tunnel = Tunnel::parse(parts.find(sdp::CONTENT_TYPE).unwrap().text);
    tunnel.unwrap().address.port()
}

fn info_in(message: &Message) -> Info {
    Info::of(&Parts::of(message).unwrap()).unwrap()
}

impl Client {
    fn invite(&mut self, target: &Uri, port: u16, info: Info) -> Message {
        let info = info.with(info::REQUEST_TYPE, "one-to-one-ipconn");
        let info = info.with(info::PRIORITY, 110_400).to_xml();
        let (list_type, list) = recipient_list(target);
        let icsi = format!("{ICSI_TAG}=\"{}\"", escape_icsi(IPCON_ICSI));
        let mut invite = self.request("INVITE");
        invite.set_first("P-Preferred-Service", IPCON_ICSI.into());
        invite
            .with("Accept-Contact", format!("*;{IPCON_TAG};require;explicit"))
            .with("Accept-Contact", format!("*;{icsi};require;explicit"))
            .with("Supported", "timer")
            .with("Session-Expires", 100)
            .with_parts(&[
                (sdp::CONTENT_TYPE, &sdp(port)),
                (info::CONTENT_TYPE, &info),
                (&list_type, &list),
            ])
    }

    fn accept(&self, invite: &Message, port: u16) -> Message {
        let info = Info::default().with(info::APPLICATION_DATA, "{\"a\":\"<&>\"}");
        (self.reply(invite, 200))
            .with("Session-Expires", "1800;refresher=uas")
            .with_parts(&[
                (sdp::CONTENT_TYPE, &sdp(port)),
                (info::CONTENT_TYPE, &info.to_xml()),
            ])
    }

    pub(super) fn acknowledge(&mut self, world: &mut World, ok: &Message) {
        assert_status(ok, 200);
        let ack = self.within(ok, "ACK");
        world.send(self, &ack);
    }
}

fn two_users() -> (World, Client, Client) {
    let mut world = World::new();
    let (a, b) = (world.ready("a", HOME), world.ready("b", HOME));
    (world, a, b)
}

/// The caller's INVITE and the callee's.
fn ring(world: &mut World, a: &mut Client, b: &Client, port: u16) -> (Message, Message) {
    let invite = a.invite(&b.id(), port, Info::default());
    world.send(a, &invite);
    (invite, world.expect(b, "INVITE"))
}

/// The caller's 200 and the callee's INVITE.
fn connect(world: &mut World, a: &mut Client, b: &Client, ports: [u16; 2]) -> (Message, Message) {
    let (_, invite) = ring(world, a, b, ports[0]);
    world.send(b, &b.accept(&invite, ports[1]));
    let ok = world.next(a);
    assert!(world.poll(b).is_none());
    a.acknowledge(world, &ok);
    world.expect(b, "ACK");
    (ok, invite)
}

#[test]
fn a_call_passes_identities_data_and_the_reason_of_its_end_within_and_between_domains() {
    for domain in [HOME, ABROAD] {
        let mut world = World::new();
        let (mut a, mut b) = (world.ready("a", HOME), world.ready("b", domain));
        let (ok, invite) = connect(&mut world, &mut a, &b, [1000, 2000]);
        assert_eq!((port_in(&invite), port_in(&ok)), (1000, 2000));
        assert_eq!(
            invite.header("P-Asserted-Identity"),
            Some("<sip:a@home.example>")
        );
        assert_eq!(info_in(&invite).uri(info::CALLING_USER), Some(a.id()));
        assert_eq!(info_in(&ok).uri(info::CALLED_PARTY), Some(b.id()));
        let asserted = ok.header("P-Asserted-Identity").map(header::uri_of);
        assert_eq!(asserted, Some(b.id().to_string().as_str()));
        assert_eq!(
            info_in(&ok).get(info::APPLICATION_DATA),
            Some("{\"a\":\"<&>\"}")
        );
        assert_eq!(world.state(domain)["calls"][0]["priority"], 110_400);

        let bye = b.within(&invite, "BYE").with("Reason", "X;cause=1");
        assert_status(&world.ask(&b, &bye), 200);
        assert_eq!(world.expect(&a, "BYE").header("Reason"), Some("X;cause=1"));
        assert!(world.servers.iter().all(|server| server.calls.len() == 0));
    }
}

#[test]
fn an_alias_is_resolved_by_300() {
    for domain in [HOME, ABROAD] {
        let mut world = World::new();
        let (mut a, b) = (world.ready("a", HOME), world.ready("b", domain));
        let alias = Uri::new("two", DOMAINS[domain]);
        let mut dial = |world: &mut World| {
            let invite = a.invite(&alias, 1000, Info::default().with(info::TO_ALIAS, true));
            world.ask(&a, &invite)
        };
        assert_refused(&dial(&mut world), 403, "145");
        world.admin(
            domain,
            json!({"command": "assign-alias", "user": "b", "alias": "two"}),
        );
        let choice = dial(&mut world);
        assert_status(&choice, 300);
        assert_eq!(info_in(&choice).uri(info::REQUEST_URI), Some(b.id()));
    }
}

#[test]
fn names_each_fault_of_an_invite() {
    let (mut world, mut a, b) = two_users();
    let invite = a.invite(&b.id(), 1000, Info::default());
    let with_alias = a.invite(
        &b.id(),
        1000,
        Info::default().with(info::OWN_ALIAS, "sip:two@home.example"),
    );
    assert_refused(&world.ask(&a, &with_alias), 403, "not an active alias");
    for (right, wrong, status, why) in [
        ("%3A", "%3a", 403, "Contact lacks"),
        (";explicit", "", 403, "Accept-Contact"),
        ("Supported: timer", "Supported: x", 400, "timer"),
        ("Supported: timer", "Require: 100rel", 420, "extension"),
        (
            "Session-Expires: 100",
            "Session-Expires: 89",
            422,
            "minimum",
        ),
        ("one-to-one-ipconn", "one-to-one-sds", 403, "request-type"),
        ("110400", "010400", 400, "six digits"),
        ("udp MCDATA", "tcp MCDATA", 488, "m= line"),
        ("</list>", "<entry/></list>", 403, "227"),
        ("recipient-list", "render", 403, "Content-Disposition"),
        ("sip:b@home", "sip:c@home", 404, "no binding"),
        ("sip:b@home", "sip:b@elsewhere", 404, "142"),
    ] {
        assert_refused(&world.ask(&a, &spoil(&invite, right, wrong)), status, why);
    }
    assert!(world.poll(&b).is_none());
}

#[test]
fn a_refusal_reaches_the_caller_and_a_lost_callee_fails_at_once() {
    let (mut world, mut a, b) = two_users();
    let (_, invite) = ring(&mut world, &mut a, &b, 1000);
    world.send(
        &b,
        &b.reply(&invite, 603).with("Warning", "399 b \"110 no\""),
    );
    assert_refused(&world.next(&a), 603, "110 no");
    assert_eq!(world.expect(&b, "ACK").branch(), invite.branch());

    connect(&mut world, &mut a, &b, [1000, 2000]);
    ring(&mut world, &mut a, &b, 1001);
    world.servers[HOME].handle(Event::Closed(b.flow), world.now);
    world.settle();
    assert_refused(&world.next(&a), 480, "no connection");
    assert_eq!(world.servers[HOME].calls.len(), 1);
}

#[test]
fn a_cancel_waits_for_a_provisional_response_and_a_crossing_200_gets_bye() {
    let (mut world, mut a, b) = two_users();
    let (sent, invite) = ring(&mut world, &mut a, &b, 1000);
    let mut cancel = spoil(&sent, "INVITE", "CANCEL");
    cancel.set_first("Via", sent.header("Via").unwrap().into());
    assert_status(&world.ask(&a, &cancel), 200);
    assert_status(&world.next(&a), 487);
    assert!(world.poll(&b).is_none());
    world.send(&b, &b.reply(&invite, 180));
    assert_eq!(world.expect(&b, "CANCEL").branch(), invite.branch());
    world.send(&b, &b.accept(&invite, 2000));
    world.expect(&b, "ACK");
    world.expect(&b, "BYE");
    assert_eq!(world.servers[HOME].calls.len(), 0);
}

#[test]
fn a_200_is_repeated_and_without_an_ack_the_call_ends() {
    let (mut world, mut a, b) = two_users();
    let (_, invite) = ring(&mut world, &mut a, &b, 1000);
    world.send(&b, &b.accept(&invite, 2000));
    world.wait(1);
    assert_eq!(world.next(&a).to_bytes(), world.next(&a).to_bytes());
    world.wait(31);
    world.expect(&a, "BYE");
    world.expect(&b, "ACK");
    world.expect(&b, "BYE");
}

#[test]
fn acks_lost_with_a_radio_end_no_call() {
    let (mut world, mut a, b) = two_users();
    let (_, invite) = ring(&mut world, &mut a, &b, 1000);
    world.send(&b, &b.accept(&invite, 2000));
    let ok = world.next(&a);
    a.change_radio();
    a.register(&mut world);
    let again = a.within(&ok, "INVITE");
    assert_status(&world.ask(&a, &again), 200);
    world.expect(&b, "ACK");
    world.wait(40);
    assert_eq!(world.state(HOME)["calls"][0]["state"], "established");
}

#[test]
fn a_call_follows_its_user_to_a_new_flow_and_only_moved_media_is_passed_on() {
    let (mut world, mut a, mut b) = two_users();
    let (ok, invite) = connect(&mut world, &mut a, &b, [1000, 2000]);
    a.change_radio();
    a.register(&mut world);
    for port in [1000, 1002] {
        assert!(world.poll(&b).is_none());
        let again = a.within(&ok, "INVITE").with("Supported", "timer");
        let answer = world.ask(&a, &again.with_body(sdp::CONTENT_TYPE, sdp(port)));
        assert_eq!(port_in(&answer), 2000);
        a.acknowledge(&mut world, &answer);
    }
    assert_eq!(port_in(&world.expect(&b, "INVITE")), 1002);
    let glare = b.within(&invite, "INVITE");
    assert_status(&world.ask(&b, &glare), 491);
    let unrouted = spoil(&b.within(&invite, "BYE"), "Route:", "Other:");
    assert_refused(&world.ask(&b, &unrouted), 403, "Record-Route");
    let bye = b.within(&invite, "BYE");
    world.send(&b, &bye);
    world.expect(&a, "BYE");
}

#[test]
fn a_session_lives_while_it_is_refreshed() {
    let (mut world, mut a, b) = two_users();
    let (ok, _) = connect(&mut world, &mut a, &b, [1000, 2000]);
    assert_eq!(ok.header("Session-Expires"), Some("100;refresher=uac"));
    world.wait(60);
    let update = a.within(&ok, "UPDATE").with("Supported", "timer");
    assert_status(&world.ask(&a, &update.with("Session-Expires", 100)), 200);
    world.wait(99);
    assert!(world.poll(&b).is_none());
    world.wait(1);
    assert!(
        world
            .expect(&b, "BYE")
            .to_string()
            .contains("timer expired")
    );
    world.expect(&a, "BYE");
}

#[test]
fn the_servers_refresh_the_leg_between_them() {
    let mut world = World::new();
    world.set(ABROAD, "min-session-seconds", 60);
    world.set(ABROAD, "session-seconds", 60);
    let (mut a, b) = (world.ready("a", HOME), world.ready("b", ABROAD));
    connect(&mut world, &mut a, &b, [1000, 2000]);
    (0..3).for_each(|_| world.wait(30));
    assert_eq!(world.state(ABROAD)["requests"]["INVITE"]["TCP"], 4);
    assert!(world.sent.is_empty());
}

#[test]
fn a_restarted_client_loses_its_calls_and_aliases_but_a_fresh_token_does_not() {
    let (mut world, mut a, b) = two_users();
    connect(&mut world, &mut a, &b, [1000, 2000]);
    world.admin(
        HOME,
        json!({"command": "assign-alias", "user": "a", "alias": "two"}),
    );
    for restarted in [false, true] {
        assert!(world.poll(&b).is_none());
        assert_eq!(world.state(HOME)["aliases"], json!({"two": ["a"]}));
        if restarted {
            a.call_id = unique();
        }
        a.register(&mut world);
        let publish = a.authorisation(&world.token(&a));
        assert_status(&world.ask(&a, &publish), 200);
    }
    assert!(
        world
            .expect(&b, "BYE")
            .to_string()
            .contains("FAILURE_CAUSE;cause=1")
    );
    assert_eq!(world.state(HOME)["aliases"], json!({}));
}

#[tokio::test]
async fn a_relay_rewrites_the_sdp_and_carries_both_directions() {
    let (mut world, mut a, b) = two_users();
    world.set(HOME, "relay", true);
    let bind = async || UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (near, far, stranger) = (bind().await, bind().await, bind().await);
    let ports = [&near, &far].map(|socket| socket.local_addr().unwrap().port());
    let (ok, invite) = connect(&mut world, &mut a, &b, ports);
    near.connect(("127.0.0.1", port_in(&ok))).await.unwrap();
    far.connect(("127.0.0.1", port_in(&invite))).await.unwrap();
    let relay = near.peer_addr().unwrap();
    stranger.send_to(b"other", relay).await.unwrap();
    for (from, to) in [(&near, &far), (&far, &near)] {
        from.send(b"hello").await.unwrap();
        let mut buffer = [0; 5];
        let received = tokio::time::timeout(seconds(60), to.recv(&mut buffer));
        received.await.unwrap().unwrap();
        assert_eq!(&buffer, b"hello");
    }
    assert_eq!(world.state(HOME)["calls"][0]["relayedPackets"], 2);
}
