use mcx_client::{FunctionalAlias, McdataId, Target};
use proptest::prelude::*;

use super::*;

const HOME: &str = "home.example";

fn alias(user: &str) -> FunctionalAlias {
    FunctionalAlias::from_parts(user, HOME).unwrap()
}

fn rule(id: &str, callee: Callee) -> RemoteRule {
    RemoteRule {
        id: id.parse().unwrap(),
        callee,
        networks: Vec::new(),
        present: None,
    }
}

fn numbers() -> Vec<GsmrRule> {
    vec![
        GsmrRule::new("049 2 {train:5-8} {function:2}", "train.{train}.{function}").unwrap(),
        GsmrRule::new("041 7 {desk:5} 01", "controller.{desk}@abroad.example").unwrap(),
    ]
}

#[test]
fn a_star_stands_for_any_text_and_the_rest_must_match_whole() {
    for (pattern, text, expected) in [
        ("test.*", "test.", true),
        ("test.*", "a.test.1", false),
        ("test", "test.1", false),
        ("*.driver", "train.1.driver", true),
        ("a*b*b", "abb", true),
        ("a*b*b", "ab", false),
        ("ab*bc", "abc", false),
        ("test.*", "TEST.1", false),
    ] {
        let glob: Glob = pattern.parse().unwrap();
        assert_eq!(glob.matches(text), expected, "{pattern} {text}");
    }
}

#[test]
fn an_allowed_alias_stays_in_its_domain() {
    let pattern = |text: &str| text.parse::<AliasPattern>().unwrap();
    let foreign = FunctionalAlias::from_parts("test.1@home.example", "abroad.example").unwrap();

    assert!(pattern("test.*").matches_in(&alias("test.1"), HOME));
    assert!(!pattern("test.*").matches_in(&foreign, HOME));
    assert!(!pattern("test.*@home.example").matches(&foreign));
    assert!(pattern("sip:test.*@*.EXAMPLE").matches_in(&foreign, HOME));
    assert_eq!(pattern("test.1").literal(HOME), Some(alias("test.1")));
    assert_eq!(pattern("test.*").literal(HOME), None);
}

#[test]
fn a_template_is_filled_from_train_data_in_the_serving_domain() {
    let template: AliasTemplate = "id{etcs-id}.{train-number}".parse().unwrap();
    let mut train = TrainData::default();
    train.set(TrainField::TrainNumber, Some("00279")).unwrap();
    assert_eq!(template.fill(&train, HOME), None);

    train.set(TrainField::EtcsId, Some("00ABCD")).unwrap();

    let abroad = template.fill(&train, "abroad.example").unwrap();
    assert_eq!(abroad.as_str(), "sip:id00abcd.00279@abroad.example");
    let fixed: AliasTemplate = "sip:in%20{domain}@home.example".parse().unwrap();
    assert_eq!(fixed.fill(&train, "b.example"), Some(alias("in b.example")));
}

#[test]
fn train_data_refuses_what_would_reshape_an_alias_also_from_the_state_file() {
    let mut train = TrainData::default();
    train.set(TrainField::TrainNumber, Some("1A23")).unwrap();
    for value in ["", "1.driver", "1@abroad.example", "1 2", &"1".repeat(33)] {
        assert!(
            train.set(TrainField::TrainNumber, Some(value)).is_err(),
            "{value}"
        );
    }
    assert!(train.set(TrainField::EtcsId, Some("12345g")).is_err());

    let read = serde_json::from_str::<TrainData>;
    assert_eq!(
        serde_json::to_string(&train).unwrap(),
        r#"{"train-number":"1A23"}"#
    );
    assert_eq!(
        read(r#"{"train-number":"1A23","later":"x"}"#).unwrap(),
        train
    );
    assert!(read(r#"{"train-number":"1.driver"}"#).is_err());
}

#[test]
fn a_remote_id_goes_by_the_first_rule_and_then_by_its_form() {
    let rules = [
        rule(
            "controller.night",
            Callee::User("night@{domain}".parse().unwrap()),
        ),
        rule("controller.*", Callee::Alias("{id}".parse().unwrap())),
    ];
    let resolve = |id| resolve(&rules, &numbers(), id, HOME).map(|remote| remote.target);
    let user = |uri: &str| Ok(Target::User(uri.parse().unwrap()));
    let role = |user| Ok(Target::Alias(alias(user)));

    assert_eq!(resolve("controller.night"), user("sip:night@home.example"));
    assert_eq!(
        resolve("controller.1@evil.example"),
        role("controller.1@evil.example")
    );
    assert_eq!(
        resolve("ID031123.ty01.cc00C.ertms"),
        role("id031123.ty01.cc00c.ertms")
    );
    assert_eq!(
        resolve("sip:pki@abroad.example"),
        user("sip:pki@abroad.example")
    );
    assert_eq!(resolve("049 2 00279 01"), role("train.00279.01"));
    for unknown in [
        "rbc",
        "id03112.ty01.cc00c.ertms",
        "id031123.ty01.cc00c.ertms.x",
        "0332",
        "sip:x",
    ] {
        assert!(resolve(unknown).is_err(), "{unknown}");
    }
}

#[test]
fn functional_numbers_convert_both_ways_with_their_leading_zeros() {
    let rules = numbers();
    for (number, uri) in [
        ("04920027901", "sip:train.00279.01@home.example"),
        ("04920000027901", "sip:train.00000279.01@home.example"),
        ("04170001201", "sip:controller.00012@abroad.example"),
    ] {
        let alias = alias_for_number(&rules, number, HOME).unwrap();
        assert_eq!(alias.as_str(), uri);
        assert_eq!(number_for_alias(&rules, &alias).as_deref(), Some(number));
    }
    for number in ["4920027901", "0492027901", "049200000027901", "0492002é901"] {
        assert_eq!(alias_for_number(&rules, number, HOME), None, "{number}");
    }
    for user in ["train.279.01", "train.0027x.01", "controller.00012"] {
        assert_eq!(number_for_alias(&rules, &alias(user)), None, "{user}");
    }
}

#[test]
fn a_number_rule_that_could_not_convert_back_is_refused() {
    for (number, alias, cause) in [
        ("0492{a:2-3}{b:2-3}", "{a}.{b}", "only one field"),
        ("0492{a:5}{b:2}", "train.{a}", "exactly once"),
        ("0492{a:5}", "{a}.{a}", "exactly once"),
        ("0492{a:5}{a:2}", "{a}.{a}", "exactly once"),
        ("0492{a}", "{a}", "has a width"),
        ("0492{a:12}", "{a}", "15 digits"),
        ("+492{a:5}", "{a}", "only digits"),
        ("0492{a:5", "{a}", "braces"),
    ] {
        let error = GsmrRule::new(number, alias).unwrap_err().to_string();
        assert!(error.contains(cause), "{number}: {error}");
    }
}

#[test]
fn the_destination_chooses_which_alias_is_presented() {
    let presenting = |id, pattern: &str| RemoteRule {
        present: Some(pattern.parse().unwrap()),
        ..rule(id, Callee::BuiltIn)
    };
    let rules = [
        presenting("sip:depot@*", "engine.*"),
        presenting("sip:shop@*", "coach.*"),
    ];
    let active = [alias("train.279"), alias("engine.185")];
    let shown = |id| resolve(&rules, &[], id, HOME).unwrap().own_alias(&active);

    assert_eq!(shown("sip:depot@home.example"), Some(&active[1]));
    assert_eq!(shown("sip:controller@home.example"), Some(&active[0]));
    assert_eq!(shown("sip:shop@home.example"), None);
}

#[test]
fn a_party_is_shown_by_alias_else_user_else_subscriber() {
    let (role, user) = (
        alias("controller.1"),
        "sip:anna@home.example".parse().unwrap(),
    );
    let mut party = Identities {
        alias: Some(&role),
        user: Some(&user),
        subscriber: Some("tel:+491"),
    };

    assert_eq!(party.shown(HOME).unwrap(), "controller.1");
    assert_eq!(
        party.shown("abroad.example").unwrap(),
        "controller.1@home.example"
    );
    party.alias = None;
    assert_eq!(party.shown(HOME).unwrap(), "sip:anna@home.example");
    party.user = None;
    assert_eq!(party.shown(HOME).unwrap(), "tel:+491");
}

fn access(subject: Subject, denial: Option<&str>) -> AccessRule {
    AccessRule {
        direction: Some(Direction::Incoming),
        subject,
        own_alias: None,
        action: denial.map_or(Action::Allow, |reason| Action::Deny {
            reason: Some(reason.into()),
        }),
    }
}

#[test]
fn access_is_decided_by_alias_then_user_then_subscriber() {
    let rules = [
        access(Subject::Anyone, Some("anyone")),
        access(
            Subject::Subscriber("tel:*".parse().unwrap()),
            Some("subscriber"),
        ),
        access(Subject::User("anna".parse().unwrap()), Some("user")),
        access(Subject::Alias("controller.*".parse().unwrap()), None),
        access(
            Subject::Alias("*.1".parse().unwrap()),
            Some("a later alias rule"),
        ),
    ];
    let role = alias("controller.1");
    let user: McdataId = "sip:anna@home.example".parse().unwrap();
    let denial = |far| {
        check_access(&rules, Direction::Incoming, far, None)
            .err()
            .map(|it| it.reason)
    };

    let mut far = Identities::default();
    assert_eq!(check_access(&rules, Direction::Outgoing, far, None), Ok(()));
    assert_eq!(denial(far).unwrap(), "anyone");
    far.subscriber = Some("tel:+491");
    assert_eq!(denial(far).unwrap(), "subscriber");
    far.user = Some(&user);
    assert_eq!(denial(far).unwrap(), "user");
    far.alias = Some(&role);
    assert_eq!(denial(far), None);
}

#[test]
fn a_denial_without_a_configured_reason_names_its_rule() {
    let rules = [AccessRule {
        direction: None,
        subject: Subject::Anyone,
        own_alias: Some("driver.*".parse().unwrap()),
        action: Action::Deny { reason: None },
    }];
    let check = |own| {
        check_access(
            &rules,
            Direction::Outgoing,
            Identities::default(),
            Some(&alias(own)),
        )
    };

    assert_eq!(check("guard.1"), Ok(()));
    assert!(
        check("driver.1")
            .unwrap_err()
            .reason
            .starts_with("access rule 1 denies sessions to")
    );
}

proptest! {
    #![proptest_config(frmcs_mutations::seeded())]

    #[test]
    fn a_requested_alias_arrives_unchanged(user in "[^@:\\pC]{1,40}") {
        let template = AliasTemplate::literal(&user).unwrap();
        let alias = template.fill(&TrainData::default(), HOME).unwrap();
        prop_assert_eq!((alias.user(), alias.host()), (&*user, HOME));
    }
}
