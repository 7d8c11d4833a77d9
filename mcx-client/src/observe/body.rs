//! The harmless part of a SIP body.

use roxmltree::Node;
use serde_json::Value;

use super::{REMOVED, field_name, is_listed};
use crate::body::xml::{self, escape};
use crate::sip::{Body, Headers, header, multipart};

const XML_TYPES: &str = "application/vnd.3gpp.mcdata-info+xml application/pidf+xml \
    application/resource-lists+xml application/poc-settings+xml";
/// Elements whose text is kept.
const ELEMENTS: &str = "request-type mcdata-request-uri mcdata-calling-user-id \
    mcdata-called-party-id mcdata-client-id functional-alias-URI called-functional-alias-URI \
    call-to-functional-alias-ind user-requested-priority partner-mcdata-id primary-mcdata-id \
    migration-auth-result user-profile-index take-over p-id-fa basic";
/// Elements that only give the type of their parent's value.
const WRAPPERS: &str = "mcdataString mcdataURI mcdataBoolean";
const ATTRIBUTES: &str = "type id uri entity user status expires reason functionalAliasID";
const JSON_MEMBERS: &str = "DataHostV4 DataHostV6 DNSserverV4 DNSserverV6 leg mtu";
/// Of a session mark, enough is kept to tell one from another but not to use it.
const JSON_MARKS: &str = "id instance";
const SDP_FIELDS: &str = "v o s c b t m";
const SDP_ATTRIBUTES: &str = "fmtp rtpmap sendrecv sendonly recvonly inactive";
const MAX_BODY: usize = 6 * 1024;
const MAX_PARTS: usize = 8;

pub fn harmless(headers: &Headers, content: &[u8]) -> Body {
    let body = match multipart::split(headers, content) {
        Some(parts) if (1..=MAX_PARTS).contains(&parts.len()) => {
            Some(multipart::join(parts.iter().map(|(headers, content)| {
                let part = single(headers, content);
                (part.unwrap_or_else(|| left_out(content)), None)
            })))
        }
        _ => single(headers, content),
    };
    body.filter(|body| body.content.len() <= MAX_BODY)
        .unwrap_or_else(|| left_out(content))
}

fn single(headers: &Headers, content: &[u8]) -> Option<Body> {
    let content_type = header::media_type(headers.get("Content-Type")?);
    if content_type == "application/sdp" {
        let content = sdp(str::from_utf8(content).ok()?);
        return Some(Body {
            content_type,
            content,
        });
    }
    if !is_listed(XML_TYPES, &content_type) {
        return None;
    }
    let mut text = String::new();
    write_element(&mut text, xml::parse_any(content).ok()?.root_element());
    Some(xml::body(&content_type, &text))
}

fn left_out(content: &[u8]) -> Body {
    Body {
        content_type: "text/plain".into(),
        content: format!("{} bytes {REMOVED}", content.len()),
    }
}

fn sdp(text: &str) -> String {
    let kept = text.lines().filter(|line| match line.split_once('=') {
        Some(("a", value)) => is_listed(SDP_ATTRIBUTES, value.split(':').next().unwrap_or(value)),
        Some((field, _)) => is_listed(SDP_FIELDS, field),
        None => false,
    });
    kept.map(|line| header::printable(line) + "\r\n").collect()
}

/// The parser has limited the depth.
fn write_element(out: &mut String, element: Node) {
    if out.len() > MAX_BODY {
        return;
    }
    let (name, namespace) = (element.tag_name().name(), element.tag_name().namespace());
    *out += &format!("<{name}");
    let inherited = (element.parent_element()).and_then(|parent| parent.tag_name().namespace());
    if namespace != inherited {
        *out += &format!(" xmlns=\"{}\"", escape(namespace.unwrap_or_default()));
    }
    for attribute in element.attributes() {
        let value = match is_listed(ATTRIBUTES, attribute.name()) {
            true => escape(attribute.value()),
            false => REMOVED.into(),
        };
        *out += &format!(" {}=\"{value}\"", attribute.name());
    }
    out.push('>');
    for child in element.children() {
        let text = child.text().unwrap_or_default().trim();
        if child.is_element() {
            write_element(out, child);
        } else if child.is_text() && !text.is_empty() {
            *out += &element_text(element, text);
        }
    }
    *out += &format!("</{name}>");
}

fn element_text(element: Node, text: &str) -> String {
    let mut names = element.ancestors().map(|node| node.tag_name().name());
    let owner = names.find(|name| !is_listed(WRAPPERS, name));
    let kept = match owner.unwrap_or_default() {
        "application-data" | "applicationdata" => {
            (serde_json::from_str(text).ok()).map(|value| json("", value).to_string())
        }
        owner => is_listed(ELEMENTS, owner).then(|| text.to_owned()),
    };
    // Quotes need no escape in an element, and JSON is easier to read without.
    kept.map_or(REMOVED.into(), |text| escape(&text).replace("&quot;", "\""))
}

fn json(name: &str, value: Value) -> Value {
    match value {
        Value::Object(members) => (members.into_iter())
            .map(|(name, value)| (field_name(&name).to_owned(), json(&name, value)))
            .collect(),
        Value::String(text) if is_listed(JSON_MARKS, name) => format!("{text:.8}...").into(),
        Value::String(_) | Value::Number(_) if is_listed(JSON_MEMBERS, name) => value,
        _ => REMOVED.into(),
    }
}
