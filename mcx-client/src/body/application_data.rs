//! The JSON inside `application-data`: the addresses of FIS 2.1.3.1.14 to .17, and our extensions.

use std::str::FromStr;

use serde_json::{Map, Value, json};

use crate::nesting::is_too_deep;
use crate::{Addresses, SessionMark};

const MAX_MARK_TEXT: usize = 128;
/// A link that takes this much needs no mention.
const USUAL_MTU: u16 = 1500;

/// FIS 2.1.3.1.17 wants every key, so an absent address is an empty string.
pub fn write_answer(addresses: &Addresses, link_mtu: Option<u16>) -> String {
    fn text(address: Option<impl ToString>) -> String {
        address
            .map(|address| address.to_string())
            .unwrap_or_default()
    }
    let list = json!({
        "DataHostV4": text(addresses.data_host_v4),
        "DataHostV6": text(addresses.data_host_v6),
        "DNSserverV4": text(addresses.dns_v4),
        "DNSserverV6": text(addresses.dns_v6),
    });
    write(Some(("IPconResponseIPaddr", list)), link_mtu).unwrap_or_default()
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

/// `None` if there is nothing to say.
pub fn write_offer(mark: Option<&SessionMark>, link_mtu: Option<u16>) -> Option<String> {
    let mark = mark.map(
        |SessionMark { id, leg, instance }| json!({ "id": id, "leg": leg, "instance": instance }),
    );
    write(mark.map(|mark| ("GatewaySession", mark)), link_mtu)
}

pub fn read_link_mtu(text: &str) -> Option<u16> {
    member(&section(text, "GatewayLink")?, "mtu")?
        .as_u64()?
        .try_into()
        .ok()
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

/// The MTU goes here and not into the SDP, which a server may write anew.
fn write(section: Option<(&str, Value)>, link_mtu: Option<u16>) -> Option<String> {
    let narrow = link_mtu.filter(|mtu| *mtu < USUAL_MTU);
    let link = narrow.map(|mtu| ("GatewayLink", json!({ "mtu": mtu })));
    let sections: Map<_, _> = (section.into_iter().chain(link))
        .map(|(name, value)| (name.to_owned(), value))
        .collect();
    (!sections.is_empty()).then(|| json!({ "FRMCS": sections }).to_string())
}

fn section(text: &str, name: &str) -> Option<Value> {
    let root = serde_json::from_str(text)
        .ok()
        .filter(|root| !is_too_deep(root))?;
    member(member(&root, "FRMCS")?, name).cloned()
}

/// Ignores letter case, in which the FIS is not consistent.
fn member<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    let mut members = object.as_object()?.iter();
    members
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map(|(_, value)| value)
}
