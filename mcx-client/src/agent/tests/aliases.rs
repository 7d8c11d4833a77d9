//! Activation, refusal, take-over and interrogation.

use super::*;
use crate::body::presence::Presence;
use crate::{AliasState, ClientId, QueryAnswer};

impl Rig {
    fn want(&mut self, names: &str) {
        self.command(Command::SetAliases(
            names.split_whitespace().map(alias).collect(),
        ));
    }

    /// Takes a PUBLISH that must list just these aliases.
    #[track_caller]
    fn published(&mut self, names: &str) -> Message {
        let publish = self.take("PUBLISH");
        assert_eq!(
            read(&publish).aliases,
            names.split_whitespace().map(alias).collect()
        );
        publish
    }

    /// One round: the PUBLISH of `names`, its 200, and the NOTIFY that shows `outcome`.
    #[track_caller]
    fn round(&mut self, names: &str, outcome: &str, trailer: &str) -> Message {
        let publish = self.published(names);
        self.receive(ok(&publish));
        self.notify(outcome, &(echo(&publish) + trailer));
        publish
    }

    #[track_caller]
    fn assert_alias(&mut self, name: &str, state: AliasState, by_network: bool) {
        assert_eq!(
            self.event(),
            Event::Alias {
                alias: alias(name),
                state,
                by_network
            }
        );
    }

    fn holding(name: &str) -> Self {
        let mut rig = Self::ready();
        rig.want(name);
        rig.round(name, name, "");
        rig.assert_alias(name, AliasState::Active, false);
        rig
    }

    fn list_users(&mut self, count: usize) {
        let subscribe = self.take("SUBSCRIBE");
        assert_has(&subscribe, &["Expires: 0", "fa-user-status-determination"]);
        let user =
            |n| format!("<a:functionalAlias user='sip:{n}@home.example' status='activated'/>");
        let users: String = (0..count).map(user).collect();
        self.receive(notification(
            &subscribe,
            1,
            "terminated;reason=timeout",
            &users,
            "",
        ));
        self.take("200");
        self.receive(ok(&subscribe));
    }
}

fn read(publish: &Message) -> Presence {
    Presence::read(publish, ClientId::random())
        .unwrap()
        .unwrap()
}

fn echo(publish: &Message) -> String {
    format!("<a:p-id-fa>{}</a:p-id-fa>", read(publish).echo.unwrap())
}

#[test]
fn the_outcome_is_the_notify_whether_it_follows_or_overtakes_the_200() {
    let mut rig = Rig::ready();
    rig.want("a");
    let publish = rig.published("a");
    rig.receive(ok(&publish));
    rig.notify("", "");
    rig.notify("a=activating", &echo(&publish));
    rig.assert_quiet();
    rig.notify("a", "");
    rig.assert_alias("a", AliasState::Active, false);

    rig.want("a b");
    let publish = rig.published("a b");
    rig.notify("a b", &echo(&publish));
    rig.assert_alias("b", AliasState::Active, false);
    rig.want("a b c");
    rig.assert_quiet();
    rig.answer(&publish, 200, "SIP-ETag: second");
    assert_has(&rig.published("a b c"), &["SIP-If-Match: second"]);
}

#[test]
fn a_change_deactivates_before_it_activates() {
    let mut rig = Rig::holding("old");
    rig.want("new");
    assert_has(&rig.round("", "", ""), &["Expires: 0"]);
    rig.assert_alias("old", AliasState::Inactive, false);
    assert_eq!(
        rig.round("new", "new", "").headers.get("SIP-If-Match"),
        None
    );
    rig.assert_alias("new", AliasState::Active, false);
    assert!(rig.is_ready());
}

#[test]
fn an_alias_given_up_while_it_is_being_activated_ends_inactive() {
    let mut rig = Rig::ready();
    rig.command(Command::Activate(alias("a"), false));
    rig.command(Command::Deactivate(alias("a")));
    rig.round("a", "a", "");
    rig.round("", "", "");
    rig.assert_alias("a", AliasState::Inactive, false);
    rig.assert_quiet();
}

#[test]
fn a_refusal_without_a_reason_is_explained_by_the_users_of_the_alias() {
    for (users, state) in [
        AliasState::NotAllowed,
        AliasState::InUse,
        AliasState::LimitReached,
    ]
    .into_iter()
    .enumerate()
    {
        let mut rig = Rig::ready();
        rig.want("a");
        rig.round("a", "", "");
        rig.list_users(users);
        rig.assert_alias("a", state, false);
    }
}

#[test]
fn a_refused_alias_is_asked_for_again_slowly() {
    let mut rig = Rig::ready();
    rig.want("a");
    let hint = "<refused xmlns='urn:frmcs-gateway:alias-refusal:1.0' functionalAliasID='sip:a@home.example' reason='in-use'/>";
    rig.round("a", "", hint);
    rig.assert_alias("a", AliasState::InUse, false);
    assert!(rig.run(secs(30), |rig| rig.has_sent("PUBLISH")) >= secs(15));
    rig.round("a", "", hint);
    rig.assert_quiet();
    assert!(rig.run(secs(60), |rig| rig.has_sent("PUBLISH")) >= secs(30));
    rig.round("a", "a", "");
    rig.assert_alias("a", AliasState::Active, false);
}

#[test]
fn take_over_is_asked_for_only_when_wanted_and_offered() {
    let mut rig = Rig::ready();
    rig.command(Command::Activate(alias("a"), false));
    rig.round("a", "a=take-over-possible", "");
    rig.assert_alias("a", AliasState::TakeOverPossible, false);
    rig.assert_quiet();

    rig.command(Command::Activate(alias("b"), true));
    assert!(!text(&rig.round("b", "b=take-over-possible", "")).contains("take-over"));
    assert_has(&rig.round("b", "b", ""), &["take-over>true<"]);
    rig.assert_alias("b", AliasState::Active, false);
}

#[test]
fn an_alias_that_was_taken_over_is_not_fought_for() {
    let mut rig = Rig::holding("a");
    rig.notify("", "");
    rig.assert_alias("a", AliasState::TakenOver, true);
    rig.want("a");
    rig.pass(secs(3600));
    rig.assert_quiet();
    rig.want("a b");
    rig.round("b", "b", "");
    rig.want("b");
    rig.want("a b");
    rig.published("a b");
}

#[test]
fn an_alias_from_the_network_is_kept_but_one_from_an_earlier_run_is_not() {
    let mut rig = Rig::connected(config());
    rig.oblige();
    rig.start_watch("yesterday");
    rig.round("", "", "");
    rig.assert_quiet();
    rig.notify("given", "");
    rig.assert_alias("given", AliasState::Active, true);
    rig.command(Command::Activate(alias("a"), false));
    rig.published("a given");
}

#[test]
fn an_alias_from_the_network_survives_a_set_that_was_made_before_it_was_heard_of() {
    let mut rig = Rig::ready();
    rig.notify("a b", "");
    rig.assert_alias("a", AliasState::Active, true);
    rig.want("a");
    rig.assert_alias("b", AliasState::Active, true);
    rig.want("a b");
    rig.assert_quiet();
    rig.want("a");
    rig.round("a", "a", "");
    rig.assert_alias("b", AliasState::Inactive, false);

    rig.notify("a c", "");
    rig.command(Command::Deactivate(alias("c")));
    rig.published("a");
}

#[test]
fn a_round_whose_notify_went_down_with_the_connection_is_repeated() {
    let mut rig = Rig::ready();
    rig.want("a");
    rig.grant("PUBLISH");
    rig.obliging = false;
    rig.input(Input::FlowBroken("reset".into()));
    rig.pass(secs(2));
    rig.connect();
    rig.grant("REGISTER");
    // The server shows its state to the new contact before it has answered the check.
    rig.notify("", "");
    rig.oblige();
    rig.round("a", "a", "");
    rig.assert_alias("a", AliasState::Active, false);
}

#[test]
fn warning_141_means_that_the_server_has_forgotten_the_client_whatever_the_status() {
    for status in [403, 404] {
        let mut rig = Rig::ready();
        rig.want("a");
        rig.obliging = false;
        let publish = rig.published("a");
        rig.answer(&publish, status, "Warning: 399 core \"141 user unknown\"");
        rig.grant("REGISTER");
        assert_has(&rig.take("PUBLISH"), &["mcdata-access-token"]);
    }
}

#[test]
fn an_alias_that_goes_with_the_subscription_is_activated_again() {
    let mut rig = Rig::holding("a");
    let (subscribe, cseq) = rig.watch.take().unwrap();
    rig.receive(notification(
        &subscribe,
        cseq + 1,
        "terminated;reason=deactivated",
        "",
        "",
    ));
    rig.take("200");
    rig.pass(secs(1));
    rig.start_watch("");
    let publish = rig.published("a");
    rig.answer(&publish, 412, "");
    assert_eq!(rig.round("a", "a", "").headers.get("SIP-If-Match"), None);
    rig.assert_quiet();
}

#[test]
fn an_overtaken_or_unreadable_notify_changes_nothing() {
    let mut rig = Rig::holding("a");
    let (subscribe, cseq) = rig.watch.clone().unwrap();
    rig.receive(notification(&subscribe, cseq - 1, "active", "", ""));
    rig.take("500");
    rig.notify("", "<unclosed>");
    rig.assert_quiet();
}

#[test]
fn activate_and_deactivate_always_yield_an_event() {
    let mut rig = Rig::holding("a");
    rig.command(Command::Activate(alias("a"), false));
    rig.assert_alias("a", AliasState::Active, false);
    rig.command(Command::Deactivate(alias("unknown")));
    rig.assert_alias("unknown", AliasState::Inactive, false);
    rig.command(Command::SetPath(None));
    rig.command(Command::Activate(alias("b"), false));
    rig.pass(secs(8));
    assert!(matches!(
        rig.event(),
        Event::Alias {
            state: AliasState::Failed(_),
            ..
        }
    ));
}

#[test]
fn a_server_without_aliases_does_not_keep_the_client_from_being_ready() {
    let mut rig = Rig::connected(config());
    rig.want("a");
    rig.oblige();
    let subscribe = rig.take("SUBSCRIBE");
    assert_eq!(rig.status, Status::Starting(Step::Aliases));
    rig.answer(&subscribe, 489, "");
    assert!(
        matches!(rig.event(), Event::Alias { state: AliasState::Failed(why), .. } if why.contains("489"))
    );
    assert!(rig.is_ready());
    rig.pass(secs(1));
    rig.start_watch("");
    rig.round("a", "a", "");
    rig.assert_alias("a", AliasState::Active, false);
}

#[test]
fn a_publish_that_draws_no_notify_fails_and_is_repeated() {
    let mut rig = Rig::ready();
    rig.want("a");
    rig.grant("PUBLISH");
    rig.pass(secs(9));
    assert!(
        matches!(rig.event(), Event::Alias { state: AliasState::Failed(why), .. } if why.contains("NOTIFY"))
    );
    rig.published("a");
}

#[test]
fn each_query_gets_one_answer() {
    let mut rig = Rig::ready();
    rig.command(Command::Query(QueryId(1), Query::UsersOf(alias("a"))));
    rig.list_users(1);
    let users = QueryAnswer::Users(vec!["sip:0@home.example".parse().unwrap()]);
    assert_eq!(
        rig.event(),
        Event::QueryAnswered {
            query: QueryId(1),
            result: Ok(users)
        }
    );

    rig.command(Command::Query(
        QueryId(2),
        Query::AliasesOf(USER.parse().unwrap()),
    ));
    let subscribe = rig.grant("SUBSCRIBE");
    let entry = "<a:functionalAlias functionalAliasID='sip:a@home.example' status='activated'/>";
    rig.receive(notification(&subscribe, 1, "terminated", entry, ""));
    rig.take("200");
    let aliases = QueryAnswer::Aliases(vec![alias("a")]);
    assert_eq!(
        rig.event(),
        Event::QueryAnswered {
            query: QueryId(2),
            result: Ok(aliases)
        }
    );

    rig.command(Command::Query(QueryId(3), Query::UsersOf(alias("a"))));
    rig.take("SUBSCRIBE");
    rig.pass(secs(60));
    assert!(matches!(
        rig.event(),
        Event::QueryAnswered {
            query: QueryId(3),
            result: Err(_)
        }
    ));
    rig.assert_quiet();
}
