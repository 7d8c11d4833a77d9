use super::*;
use crate::domain::server::aliases::matches;

impl Client {
    fn subscribe(&mut self, world: &mut World, info: Info, expires: u32) -> Message {
        let request = (self.request("SUBSCRIBE"))
            .with("Event", "presence")
            .with("Accept", "application/pidf+xml")
            .with("Expires", expires)
            .with_body(info::CONTENT_TYPE, info.to_xml());
        assert_status(&world.ask(self, &request), 200);
        self.notified(world)
    }

    fn notified(&self, world: &mut World) -> Message {
        let notify = world.expect(self, "NOTIFY");
        world.send(self, &self.reply(&notify, 200));
        notify
    }

    fn wish(&mut self, aliases: &[&str], take_over: bool) -> Message {
        let entry = |alias: &&str| {
            let alias = Uri::new(alias, DOMAINS[self.domain]);
            format!("<f:functionalAlias functionalAliasID='{alias}'/>")
        };
        let pidf = format!(
            "<presence xmlns='urn:ietf:params:xml:ns:pidf' entity='{}' \
             xmlns:f='urn:3gpp:ns:mcdataPresInfoFA:1.0'><tuple id='{}'><status>{}\
             <f:take-over>{take_over}</f:take-over></status></tuple>\
             <f:p-id-fa>p&amp;1</f:p-id-fa></presence>",
            self.id(),
            self.client_id,
            aliases.iter().map(entry).collect::<String>()
        );
        let info = Info::default().with(info::REQUEST_URI, self.id()).to_xml();
        self.publish("presence", u32::MAX)
            .with_parts(&[(info::CONTENT_TYPE, &info), ("application/pidf+xml", &pidf)])
    }

    /// What the NOTIFY says of each alias.
    fn activate(&mut self, world: &mut World, aliases: &[&str], take_over: bool) -> Vec<String> {
        let publish = self.wish(aliases, take_over);
        assert_status(&world.ask(self, &publish), 200);
        let notify = self.notified(world);
        assert!(notify.body.contains("</tuple><fa:p-id-fa>p&amp;1<"));
        attributes(&notify, &["status", "reason"])
    }
}

fn attributes(notify: &Message, names: &[&str]) -> Vec<String> {
    let document = roxmltree::Document::parse(&notify.body).unwrap();
    let all = document.descendants().flat_map(|node| node.attributes());
    let wanted = all.filter(|attribute| names.contains(&attribute.name()));
    wanted.map(|attribute| attribute.value().into()).collect()
}

fn aliases_of(user: Uri) -> Info {
    let info = Info::default().with(info::REQUEST_URI, user);
    info.with(info::REQUEST_TYPE, "functional-alias-status-determination")
}

fn watching() -> (World, [Client; 3]) {
    let mut world = World::new();
    let clients = ["a", "b", "c"].map(|name| {
        let mut client = world.ready(name, HOME);
        client.subscribe(&mut world, aliases_of(client.id()), u32::MAX);
        client
    });
    (world, clients)
}

#[test]
fn patterns_have_wildcards_anywhere() {
    for (pattern, text) in [("*", ""), ("a*", "abc"), ("a*c*e", "abcde"), ("a", "a")] {
        assert!(matches(pattern, text), "{pattern}");
    }
    for (pattern, text) in [("a*a", "a"), ("a*c*e", "abde"), ("a", "ab")] {
        assert!(!matches(pattern, text), "{pattern}");
    }
}

#[test]
fn exclusive_shared_and_forbidden_aliases() {
    let (mut world, [mut a, mut b, mut c]) = watching();
    let world = &mut world;
    let wanted = ["one.ü<&>", "two", "only-b"];
    assert_eq!(
        a.activate(world, &wanted, false),
        ["activated", "activated", "not-allowed"]
    );
    assert_eq!(
        b.activate(world, &wanted, true),
        ["activated", "activated", "in-use"]
    );
    assert_eq!(
        c.activate(world, &["two", "x"], false),
        ["limit-reached", "not-allowed"]
    );
    world.set(HOME, "refusal-hint", false);
    assert!(c.activate(world, &["two"], false).is_empty());
    a.activate(world, &wanted[..1], false);
    c.activate(world, &["two"], false);
    let held = json!({"one.ü<&>": ["a"], "two": ["b", "c"], "only-b": ["b"]});
    assert_eq!(world.state(HOME)["aliases"], held);
}

#[test]
fn a_user_has_a_limit_and_keeps_what_is_held() {
    let (mut world, [mut a, ..]) = watching();
    world.set(HOME, "aliases-per-user", 1);
    a.activate(&mut world, &["two"], false);
    let outcome = a.activate(&mut world, &["one.x", "two"], false);
    assert_eq!(outcome, ["activated", "limit-reached"]);
    assert_eq!(world.state(HOME)["aliases"], json!({"two": ["a"]}));
}

#[test]
fn take_over_must_have_been_offered_and_the_loser_is_told() {
    let (mut world, [mut a, mut b, _]) = watching();
    a.activate(&mut world, &["seized"], false);
    assert_eq!(
        b.activate(&mut world, &["seized"], true),
        ["take-over-possible"]
    );
    assert_eq!(b.activate(&mut world, &["seized"], true), ["activated"]);
    let lost = a.notified(&mut world).body;
    assert!(!lost.contains("seized") && !lost.contains("p-id-fa"));
}

#[test]
fn interrogations_answer_once_and_leave_nothing() {
    let (mut world, [mut a, mut b, _]) = watching();
    a.activate(&mut world, &["two"], false);
    let answer = b.subscribe(&mut world, aliases_of(a.id()), 0);
    assert_eq!(
        attributes(&answer, &["functionalAliasID"]),
        ["sip:two@home.example"]
    );
    let users = Info::default()
        .with(info::REQUEST_URI, "sip:two@home.example")
        .with(info::EXTENDED_REQUEST_TYPE, "fa-user-status-determination");
    let answer = b.subscribe(&mut world, users, 0);
    assert_eq!(attributes(&answer, &["user"]), ["sip:a@home.example"]);
    assert!(
        answer
            .header("Subscription-State")
            .unwrap()
            .starts_with("terminated")
    );
    assert_eq!(world.servers[HOME].subscriptions.len(), 3);
}

#[test]
fn a_notify_can_precede_the_200_and_follows_the_user_to_a_new_flow() {
    let (mut world, [mut a, ..]) = watching();
    world.set(HOME, "notify-first", true);
    let publish = a.wish(&["two"], false);
    world.send(&a, &publish);
    a.notified(&mut world);
    assert_status(&world.next(&a), 200);

    world.admin(
        HOME,
        json!({"command": "assign-alias", "user": "a", "alias": "only-b"}),
    );
    a.change_radio();
    let register = a.registration("secret");
    world.send(&a, &register);
    assert_status(&world.next(&a), 200);
    assert!(a.notified(&mut world).body.contains("only-b"));
    world.admin(
        HOME,
        json!({"command": "remove-alias", "user": "a", "alias": "two"}),
    );
    assert!(!a.notified(&mut world).body.contains("two"));
}

#[test]
fn names_each_fault_of_an_alias_publication() {
    let (mut world, [mut a, ..]) = watching();
    let publish = a.wish(&["two"], false);
    for (right, wrong, status, why) in [
        ("Expires: 4294967295", "Other: 1", 423, "Expires"),
        (">sip:a@", ">sip:b@", 403, "mcdata-request-uri"),
        ("entity='sip:a", "entity='sip:b", 400, "entity"),
        ("tuple id='", "tuple id='x", 400, "client ID"),
        ("f:p-id-fa", "p-id-fa", 400, "p-id-fa"),
        ("sip:two", "sip:t o", 400, "escaped"),
    ] {
        assert_refused(&world.ask(&a, &spoil(&publish, right, wrong)), status, why);
    }
    world.admin(
        HOME,
        json!({"command": "forget", "user": "a", "keep-registration": true}),
    );
    assert_refused(&world.ask(&a, &publish), 404, "141");
}
