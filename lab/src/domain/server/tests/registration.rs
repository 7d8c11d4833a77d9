use super::*;

#[test]
fn registers_with_each_kind_of_digest_and_refuses_a_wrong_password() {
    for (digest, qop) in [("SHA-256", true), ("MD5", true), ("MD5", false)] {
        let (mut world, mut a) = (World::new(), Client::new("a", HOME));
        world.admin(
            HOME,
            json!({"command": "set", "digest": digest, "qop": qop}),
        );
        assert!(a.register(&mut world).header("Service-Route").is_some());
        assert!(a.challenge.contains(digest));
        assert_eq!(a.challenge.contains("qop"), qop);
        let wrong = a.registration("wrong");
        assert_refused(&world.ask(&a, &wrong), 403, "response is wrong");
    }
}

#[test]
fn a_nonce_serves_a_new_address_but_each_count_only_once() {
    let mut world = World::new();
    let mut a = world.ready("a", HOME);
    a.change_radio();
    let early = a.publish("poc-settings", 0);
    assert_status(&world.ask(&a, &early), 407);
    a.register(&mut world);
    assert!(world.state(HOME)["authorisations"]["a"].is_object());
    a.nonce_count -= 1;
    let replay = a.registration("secret");
    assert_refused(&world.ask(&a, &replay), 401, "count was used");
    world.wait(7200);
    let late = a.registration("secret");
    assert_refused(&world.ask(&a, &late), 401, "expired");
}

#[test]
fn challenges_everything_but_options_when_told() {
    let mut world = World::new();
    let mut a = world.ready("a", HOME);
    world.set(HOME, "challenge-all", true);
    let options = a.request("OPTIONS");
    assert_status(&world.ask(&a, &options), 200);
    let publish = a.authorisation(&world.token(&a));
    assert_status(&world.ask(&a, &publish), 407);
    let credentials = a.credentials("PUBLISH", "sip:mcdata@home.example", "secret");
    let publish = a.authorisation(&world.token(&a));
    let publish = publish.with("Proxy-Authorization", credentials);
    assert_status(&world.ask(&a, &publish), 200);
}

#[test]
fn names_each_fault_of_an_authorisation() {
    let mut world = World::new();
    let mut a = world.ready("a", HOME);
    let token = world.token(&a);
    let others = world.token(&Client::new("b", HOME));
    let foreign = world.token(&Client::new("a", ABROAD));
    let publish = a.authorisation(&token);
    for (right, wrong, status, why) in [
        ("Max-Forwards", "Other", 400, "Max-Forwards"),
        ("z9hG4bK", "old", 400, "branch"),
        ("SIP/2.0/TCP", "SIP/2.0/UDP", 400, "Via"),
        (";tag=own", "", 400, "From has no tag"),
        ("sip:a@home", "sip:b@home", 403, "not registered"),
        ("orig@", "other@", 403, "Service-Route"),
        ("PUBLISH sip:mcdata", "PUBLISH sip:b", 404, "PSI"),
        ("Event: poc-settings", "Event: reg", 489, "Event"),
        ("P-Preferred", "P-Asserted", 403, "P-Preferred-Service"),
        ("4294967295", "3600", 423, "Expires"),
        ("poc-settings+xml", "xml", 403, "199"),
        ("mcdataInfo:1.0", "other", 400, "root element"),
        (" type=\"Normal\"", "", 400, "Normal"),
        ("mcdataString", "mcdataURI", 400, "mcdataString"),
        ("<anyExt>", "<request-type/><anyExt>", 400, "out of order"),
        ("<mcdatainfo", "<!DOCTYPE a []><mcdatainfo", 400, "DTD"),
        ("id='urn", "id='other", 400, "client ID"),
        (&token, &others, 403, "another user's"),
        (&token, &foreign, 403, "101"),
    ] {
        assert_refused(&world.ask(&a, &spoil(&publish, right, wrong)), status, why);
    }
}

#[test]
fn log_off_needs_the_latest_etag() {
    let mut world = World::new();
    let mut a = world.ready("a", HOME);
    let publish = a.authorisation(&world.token(&a));
    let ok = world.ask(&a, &publish);
    for (etag, status) in [("old", 412), (ok.header("SIP-ETag").unwrap(), 200)] {
        assert!(world.state(HOME)["authorisations"]["a"].is_object());
        let log_off = a.publish("poc-settings", 0).with("SIP-If-Match", etag);
        assert_status(&world.ask(&a, &log_off), status);
    }
    assert_eq!(world.state(HOME)["authorisations"], json!({}));
}

#[test]
fn the_token_and_the_registration_lapse_silently() {
    let mut world = World::new();
    let a = world.ready("a", HOME);
    world.wait(3001);
    assert_eq!(world.state(HOME)["authorisations"], json!({}));
    assert!(world.state(HOME)["registrations"]["a"].is_object());
    world.wait(600);
    assert_eq!(world.state(HOME)["registrations"], json!({}));
    assert!(world.poll(&a).is_none());
}

#[test]
fn udp_takes_repeats_but_no_large_request() {
    let (mut world, mut a) = (World::new(), Client::new("a", HOME));
    a.flow.transport = Transport::Udp;
    a.register(&mut world);
    let register = a.registration("secret");
    let [first, second] = [(); 2].map(|()| world.ask(&a, &register).to_bytes());
    assert_eq!(first, second);
    assert_eq!(world.state(HOME)["requests"]["REGISTER"]["UDP"], 3);
    let publish = a.authorisation(&world.token(&a));
    assert_refused(&world.ask(&a, &publish), 513, "1300");
}

#[test]
fn a_visitor_is_authorised_only_after_migration_which_can_be_refused_or_held() {
    let (mut world, mut a) = (World::new(), Client::new("a", ABROAD));
    a.register(&mut world);
    let token = world.token(&a);
    let publish = a.authorisation(&token);
    assert_refused(&world.ask(&a, &publish), 403, "not migrated");

    let body = (a.identity(&token))
        .with(info::PARTNER_ID, "sip:a.home@abroad.example")
        .with(info::PRIMARY_ID, "sip:a@home.example")
        .with(info::PROFILE_INDEX, 1)
        .to_xml();
    let migration = |a: &mut Client| {
        a.registration("secret")
            .with_body(info::CONTENT_TYPE, &body)
    };
    let impostor = spoil(&migration(&mut a), "sip:a@home", "sip:b@home");
    assert_refused(&world.ask(&a, &impostor), 403, "primary-mcdata-id");
    world.set(ABROAD, "refuse-migration", true);
    let request = migration(&mut a);
    assert_refused(&world.ask(&a, &request), 403, "179");
    world.set(ABROAD, "hold-migration", true);
    let request = migration(&mut a);
    world.send(&a, &request);
    world.set(ABROAD, "refuse-migration", false);
    assert!(world.poll(&a).is_none());
    assert_eq!(world.state(ABROAD)["held"], json!({"a": "migration"}));
    world.set(ABROAD, "hold-migration", false);
    assert_status(&world.next(&a), 200);

    world.set(ABROAD, "hold-authorisation", true);
    let publish = a.authorisation(&token);
    world.send(&a, &publish);
    assert!(world.poll(&a).is_none());
    world.set(ABROAD, "hold-authorisation", false);
    assert_status(&world.next(&a), 200);
}

#[test]
fn a_mistyped_admin_request_is_refused() {
    let mut world = World::new();
    for request in [
        json!({"command": "set", "relai": true}),
        json!({"command": "set", "relay": "yes"}),
        json!({"command": "forget", "user": "nobody"}),
        json!({"command": "add-alias-rule", "pattern": "x"}),
        json!({"command": "end-call", "id": 1}),
    ] {
        assert!(world.servers[HOME].administer(request, world.now).is_err());
    }
}
