//! The JSON inside `application-data`: the addresses of FIS 2.1.3.1.14 to .17, and the session mark.

use std::str::FromStr;

use serde_json::{Value, json};

use super::MAX_NESTING;
use crate::{Addresses, SessionMark};

const MAX_MARK_TEXT: usize = 128;

/// FIS 2.1.3.1.17 wants every key, so an absent address is an empty string.
pub fn write_addresses(addresses: &Addresses) -> String {
    fn text(address: Option<impl ToString>) -> String {
        address
            .map(|address| address.to_string())
            .unwrap_or_default()
    }
    json!({ "FRMCS": { "IPconResponseIPaddr": {
        "DataHostV4": text(addresses.data_host_v4),
        "DataHostV6": text(addresses.data_host_v6),
        "DNSserverV4": text(addresses.dns_v4),
        "DNSserverV6": text(addresses.dns_v6),
    }}})
    .to_string()
}

pub fn read_addresses(text: &str) -> Addresses {
    fn address<T: FromStr>(list: &Value, key: &str) -> Option<T> {
        member(list, key)?.as_str()?.trim().parse().ok()
    }
    // The FIS has both spellings.
    let list =
        section(text, "IPconResponseIPaddr").or_else(|| section(text, "IPconResponselPaddr"));
    let list = list.unwrap_or_default();
    Addresses {
        data_host_v4: address(&list, "DataHostV4"),
        data_host_v6: address(&list, "DataHostV6"),
        dns_v4: address(&list, "DNSserverV4"),
        dns_v6: address(&list, "DNSserverV6"),
    }
}

pub fn write_mark(mark: &SessionMark) -> String {
    let SessionMark { id, leg, instance } = mark;
    json!({ "FRMCS": { "GatewaySession": { "id": id, "leg": leg, "instance": instance } } })
        .to_string()
}

pub fn read_mark(text: &str) -> Option<SessionMark> {
    let mark = section(text, "GatewaySession")?;
    let text = |key| {
        member(&mark, key)?
            .as_str()
            .filter(|text| text.len() <= MAX_MARK_TEXT)
    };
    Some(SessionMark {
        id: text("id")?.into(),
        leg: member(&mark, "leg")?.as_u64()?.try_into().ok()?,
        instance: text("instance")?.into(),
    })
}

fn section(text: &str, name: &str) -> Option<Value> {
    let root = serde_json::from_str(text)
        .ok()
        .filter(|root| depth(root) <= MAX_NESTING)?;
    member(member(&root, "FRMCS")?, name).cloned()
}

/// Ignores letter case, in which the FIS is not consistent.
fn member<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    let mut members = object.as_object()?.iter();
    members
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map(|(_, value)| value)
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
