//! An application's `users`

use std::collections::BTreeMap;

use mcx_client::{Host, McId};

use super::{TRACKSIDE, applications::Scope};
use crate::config::{
    DomainName, Role, SipCredentials, User,
    document::{Table, Value},
    values::{Unique, is_word},
};

pub(super) const EXAMPLE: &str =
    "[{ mc-id = \"etcs-1@home.example\", password = { file = \"secrets/etcs-1\" } }]";

const KEYS: &[&str] = &[
    "mc-id",
    "password",
    "domain",
    "sip-user",
    "sip-password",
    "visited",
];

pub(super) fn user(
    value: &Value<'_>,
    scope: &Scope<'_>,
    taken: &mut Unique<(McId, DomainName)>,
) -> Option<User> {
    let table = value.table(KEYS)?;
    let domain = match table.has("domain") {
        true => table.optional("domain", |it| it.reference("domains", scope.domain_names)),
        false => scope.home_domain.cloned(),
    };
    let mc_id = table.required("mc-id", "\"etcs-1@home.example\"", |value| {
        let mc_id: McId = value.parse("etcs-1@home.example")?;
        let remedy = "give each client a user of its own; a second log-in would end the first";
        taken.claim((mc_id.clone(), domain.clone()?), value, remedy)?;
        Some(mc_id)
    });
    let password = table.required("password", "{ file = \"secrets/etcs-1\" }", Value::secret);
    if scope.role == Some(Role::Trackside) {
        table.refuse(&["visited"], TRACKSIDE);
    }

    let mut user = (mc_id.zip(password).zip(domain.clone()))
        .map(|((mc_id, password), domain)| User::new(mc_id, password, domain));
    let default = user.as_ref().map(|user| &user.sip);
    if default.is_some_and(|sip| !is_sip_user(&sip.user)) {
        table.require("sip-user", "\"etcs-1\"", "the MC ID cannot serve as one");
    }
    let sip = credentials(&table, default);
    let visited = table.optional("visited", |it| {
        visited(it, scope, domain.as_ref(), sip.as_ref())
    });
    let complete = user.as_mut()?;
    complete.sip = sip?;
    complete.visited = visited.unwrap_or_default();
    user
}

fn visited(
    value: &Value<'_>,
    scope: &Scope<'_>,
    home: Option<&DomainName>,
    default: Option<&SipCredentials>,
) -> Option<BTreeMap<DomainName, SipCredentials>> {
    let entries = value.entries()?.into_iter().filter_map(|(name, value)| {
        let sip = credentials(&value.table(&["sip-user", "sip-password"])?, default);
        let domain = value.refers_to(name, "domains", scope.domain_names)?;
        let remedy = "set sip-user and sip-password on the user itself";
        value.ensure(Some(&domain) != home, "it is this user's home", remedy)?;
        Some((domain, sip?))
    });
    Some(entries.collect())
}

fn credentials(table: &Table<'_>, default: Option<&SipCredentials>) -> Option<SipCredentials> {
    let user = table.optional("sip-user", |value| {
        value.convert("a SIP user name", "etcs-1", |text| {
            is_sip_user(text).then(|| text.to_owned())
        })
    });
    let password = table.optional("sip-password", Value::secret);
    let default = default?.clone();
    Some(SipCredentials {
        user: user.unwrap_or(default.user),
        password: password.unwrap_or(default.password),
    })
}

/// Whether it stands unescaped both in a URI and between the quotes of a digest.
fn is_sip_user(text: &str) -> bool {
    let (user, host) = text.split_once('@').unwrap_or((text, "host"));
    user.len() <= 255 && is_word(user, "-_.!~*'()+") && host.parse::<Host>().is_ok()
}
