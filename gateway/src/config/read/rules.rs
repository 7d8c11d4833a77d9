//! `remotes`, `access` and `[[gsmr-numbers]]`

use super::{applications::Scope, lan};
use crate::{
    config::{document::Value, values::Unique},
    naming::{AccessRule, Action, Callee, Direction, Glob, GsmrRule, RemoteRule, Subject},
};

const DIRECTIONS: &[(&str, Option<Direction>)] = &[
    ("incoming", Some(Direction::Incoming)),
    ("outgoing", Some(Direction::Outgoing)),
    ("both", None),
];

/// It travels in a SIP Warning header.
const LONGEST_REASON: usize = 200;

/// The ids of the remote rules so far.
#[derive(Default)]
pub(super) struct Earlier {
    ids: Unique<String>,
    patterns: Vec<Glob>,
}

pub(super) fn remote(
    value: &Value<'_>,
    scope: &Scope<'_>,
    earlier: &mut Earlier,
) -> Option<RemoteRule> {
    let table = value.table(&["id", "alias", "mcdata-id", "networks", "present"])?;
    table.at_most_one_of(&["alias", "mcdata-id"]);
    if !["alias", "networks", "present"]
        .iter()
        .any(|key| table.has(key))
    {
        let why = "so is `alias`, the other way to say whom to call";
        table.require("mcdata-id", "\"sip:tcms-ground@home.example\"", why);
    }
    let id = table.required("id", "\"tcms-ground\"", |value| {
        let id: Glob = value.parse("controller.*")?;
        // A pattern that matches this one's text, stars and all, matches all that this one does.
        let text = id.to_string();
        if let Some(wider) = earlier.patterns.iter().find(|other| other.matches(&text)) {
            let cause = format!("it never applies, since the rule for \"{wider}\" comes first");
            return value.fail(cause, "move it above that rule, or remove it");
        }
        earlier
            .ids
            .claim(text, value, "only the first applies; remove this")?;
        if id.literal().is_none() {
            earlier.patterns.push(id.clone());
        }
        Some(id)
    });
    let alias = table.optional("alias", |it| it.parse("{id}"));
    let user = table.optional("mcdata-id", |it| it.parse("sip:tcms-ground@home.example"));
    let callee = alias.map(Callee::Alias).or(user.map(Callee::User));
    let in_error = callee.is_none() && (table.has("alias") || table.has("mcdata-id"));
    let rule = RemoteRule {
        callee: callee.unwrap_or(Callee::BuiltIn),
        networks: table.list("networks", |it| lan::distant_network(it, scope.lan)),
        present: table.optional("present", |it| it.parse("train.*")),
        id: id?,
    };
    if in_error {
        return None;
    }
    if let Some(id) = rule.id.literal()
        && scope.resolve(std::slice::from_ref(&rule), id)?.is_err()
    {
        return value.fail("it does not say whom to call", "add `alias` or `mcdata-id`");
    }
    Some(rule)
}

pub(super) fn access(value: &Value<'_>) -> Option<AccessRule> {
    let subjects = ["alias", "user", "equipment-alias", "subscriber"];
    let others = ["direction", "own-alias", "action", "reason"];
    let table = value.table(&[&subjects[..], &others].concat())?;
    table.at_most_one_of(&subjects);
    let subject = [
        table.optional("alias", |it| it.parse("controller.*").map(Subject::Alias)),
        table.optional("user", |it| {
            it.parse("sip:*@home.example").map(Subject::User)
        }),
        table.optional("equipment-alias", |it| {
            it.parse("engine.*").map(Subject::EquipmentAlias)
        }),
        table.optional("subscriber", |it| {
            it.parse("tel:+49*").map(Subject::Subscriber)
        }),
    ];
    let direction = table.optional("direction", |it| it.choice(DIRECTIONS));
    let own_alias = table.optional("own-alias", |it| it.parse("train.*"));
    let reason = table.optional("reason", |value| {
        let text = value.text()?;
        let cause = format!("it is longer than {LONGEST_REASON} bytes");
        value.ensure(text.len() <= LONGEST_REASON, cause, "shorten it")?;
        Some(text.to_owned())
    });
    let actions = [("allow", Action::Allow), ("deny", Action::Deny { reason })];
    let action = table.required("action", "\"deny\"", |it| it.choice(&actions))?;
    if action == Action::Allow {
        table.refuse(&["reason"], "in a rule that allows");
    }
    Some(AccessRule {
        direction: direction.flatten(),
        subject: subject
            .into_iter()
            .flatten()
            .next()
            .unwrap_or(Subject::Anyone),
        own_alias,
        action,
    })
}

pub(super) fn gsmr_number(value: &Value<'_>) -> Option<GsmrRule> {
    const NUMBER: &str = "\"049 2 {train:5} {function:2}\"";
    const ALIAS: &str = "\"train.{train}.{function}\"";
    let table = value.table(&["number", "alias"])?;
    let number = table.required("number", NUMBER, Value::text);
    let alias = table.required("alias", ALIAS, Value::text);
    let remedy = format!("write it like number = {NUMBER} with alias = {ALIAS}");
    GsmrRule::new(number?, alias?).map_or_else(|why| value.fail(why, remedy), Some)
}
