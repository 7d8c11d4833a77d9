use super::*;

#[test]
fn behind_a_core_only_its_word_counts() {
    let mut world = World::new();
    let mut core = Client::new("a", HOME);
    Arc::make_mut(&mut world.servers[HOME].spec).sip_core = Some(core.flow.peer.ip());
    let mut stranger = Client::new("a", HOME);
    stranger.change_radio();
    let bypassed = "bypassed the SIP core";

    let bare = core.registration("unused").with("Expires", 600);
    assert_refused(&world.ask(&core, &bare), 400, "not enclosed");
    let original = String::from_utf8(bare.to_bytes()).unwrap();
    for (sender, status) in [(&mut stranger, 403), (&mut core, 200)] {
        let register = sender.registration("unused").with("Expires", 600);
        let register = register.with_body("message/sip", &original);
        assert_status(&world.ask(sender, &register), status);
    }

    let token = world.token(&core);
    let mut publish = |sender: &mut Client, user: Option<&str>| {
        let identity = user.map(|user| format!("<sip:{user}@home.example>"));
        let request = sender.authorisation(&token);
        world.ask(sender, &request.with_each("P-Asserted-Identity", identity))
    };
    assert_refused(&publish(&mut stranger, Some("a")), 403, bypassed);
    assert_refused(&publish(&mut core, None), 403, "P-Asserted-Identity");
    assert_refused(&publish(&mut core, Some("b")), 403, "P-Asserted-Identity");
    assert_status(&publish(&mut core, Some("a")), 200);
}
