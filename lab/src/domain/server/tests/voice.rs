use tokio::net::UdpSocket;

use super::*;

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
                     m=audio 6000 RTP/AVP 8\r\nm=application 6002 udp MCPTT\r\n";
const EMERGENCY: &str = r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><anyExt>
<callparticipants-criterias>FRMCS_UseAdressedArea="True", FRMCS_CallType="FRMCS_CT_REC"
</callparticipants-criterias></anyExt></mcptt-Params></mcpttinfo>"#;

fn cab_radio() -> (World, Client) {
    let (mut world, mut cab) = (World::new(), Client::new("cab", HOME));
    cab.flow.transport = Transport::Udp;
    cab.register(&mut world);
    (world, cab)
}

#[test]
fn a_location_report_is_kept() {
    let (mut world, mut cab) = cab_radio();
    let report =
        "<location-info xmlns='urn:3gpp:ns:mcpttLocationInfo:1.0'><Report/></location-info>";
    let message = cab.request("MESSAGE");
    let message = message.with_body("application/vnd.3gpp.mcptt-location-info+xml", report);
    assert_status(&world.ask(&cab, &spoil(&message, "<Report/>", "")), 400);
    assert_status(&world.ask(&cab, &message), 200);
    assert_eq!(world.state(HOME)["locations"]["cab"], report);
}

#[tokio::test]
async fn the_controller_answers_an_emergency_call_and_echoes_rtp_to_its_source() {
    let (mut world, mut cab) = cab_radio();
    let invite = cab.request("INVITE").with_parts(&[
        ("application/sdp", OFFER),
        ("application/vnd.3gpp.mcptt-info+xml", EMERGENCY),
    ]);
    let other = spoil(&invite, "FRMCS_CT_REC", "OTHER");
    assert_refused(&world.ask(&cab, &other), 403, "FRMCS_CallType");
    let ok = world.ask(&cab, &invite);
    cab.acknowledge(&mut world, &ok);
    assert!(ok.body.ends_with("m=application 0 udp MCPTT\r\n"));

    let (_, media) = ok.body.split_once("m=audio ").unwrap();
    let port: u16 = media.split(' ').next().unwrap().parse().unwrap();
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket
        .send_to(&[0x80; 20], ("127.0.0.1", port))
        .await
        .unwrap();
    let mut buffer = [0; 64];
    let echoed = tokio::time::timeout(seconds(60), socket.recv(&mut buffer));
    assert_eq!(echoed.await.unwrap().unwrap(), 20);
    assert_eq!(world.state(HOME)["voiceCalls"][0]["rtpPackets"], 1);

    let bye = cab.within(&ok, "BYE");
    assert_status(&world.ask(&cab, &bye), 200);
    assert_eq!(world.state(HOME)["voiceCalls"], json!([]));
}

#[tokio::test]
async fn the_controller_calls_a_cab_radio_and_repeats_itself_over_udp() {
    let (mut world, cab) = cab_radio();
    world.admin(HOME, json!({"command": "call-cab-radio", "user": "cab"}));
    world.expect(&cab, "INVITE");
    world.wait(1);
    let ok = cab.reply(&world.expect(&cab, "INVITE"), 200);
    for _ in 0..2 {
        world.send(&cab, &ok);
        world.expect(&cab, "ACK");
    }
    world.admin(HOME, json!({"command": "hang-up-cab-radio", "user": "cab"}));
    world.expect(&cab, "BYE");
}
