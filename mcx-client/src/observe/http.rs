//! The harmless part of an exchange with an identity management server.

use http::StatusCode;
use serde_json::{Map, Value};

use super::{Observation, REMOVED, field_name, is_listed};
use crate::sip::header::printable;

/// Parameters and members whose values are kept.
const KEPT: &str = "response_type grant_type client_id scope acr_values redirect_uri resource \
    code_challenge_method subject_token_type requested_token_type issued_token_type token_type \
    expires_in error issuer authorization_endpoint token_endpoint jwks_uri";
const MAX_FIELDS: usize = 24;
/// A longer segment of a path may be a session's key.
const MAX_SEGMENT: usize = 20;

/// With a form it is a POST.
pub fn request(url: &str, form: Option<&str>) -> Observation {
    let method = if form.is_some() { "POST" } else { "GET" };
    let (place, query) = place_and_query(url);
    let mut fields = parameters(query);
    fields.extend(parameters(form.unwrap_or_default()));
    observation(true, format!("{method} {place}"), fields)
}

pub fn reply(status: StatusCode, location: Option<&str>, body: &[u8]) -> Observation {
    if let Some((place, query)) = location.map(place_and_query) {
        return observation(false, format!("{status} to {place}"), parameters(query));
    }
    let members: Map<String, Value> = serde_json::from_slice(body).unwrap_or_default();
    let fields = members.into_iter().map(|(name, value)| match value {
        Value::String(text) => (name, text),
        Value::Number(number) => (name, number.to_string()),
        _ => (name, REMOVED.into()),
    });
    let summary = format!("{status}, {} bytes", body.len());
    observation(false, summary, fields.collect())
}

/// `why` may name the request's URL, which the request has shown in its harmless form.
pub fn failure(why: &str, url: &str) -> Observation {
    observation(false, why.replace(url, "the IdMS"), Vec::new())
}

fn observation(sent: bool, summary: String, fields: Vec<(String, String)>) -> Observation {
    let lines = fields.iter().take(MAX_FIELDS).map(|(name, value)| {
        let value = if is_listed(KEPT, name) {
            value
        } else {
            REMOVED
        };
        format!("{}: {}\n", field_name(name), printable(value))
    });
    Observation::Idms {
        sent,
        summary: printable(&summary),
        text: lines.collect(),
    }
}

fn parameters(encoded: &str) -> Vec<(String, String)> {
    let pairs = form_urlencoded::parse(encoded.as_bytes());
    pairs.into_owned().take(MAX_FIELDS).collect()
}

fn place_and_query(url: &str) -> (String, &str) {
    let url = url.split('#').next().unwrap_or_default();
    let (place, query) = url.split_once('?').unwrap_or((url, ""));
    let host = place.contains("://").then_some(2);
    let segments = place.split('/').enumerate().map(|(index, segment)| {
        let segment = segment.split(';').next().unwrap_or_default();
        match segment.rsplit('@').next() {
            Some(name) if Some(index) == host => name,
            _ if segment.len() > MAX_SEGMENT => REMOVED,
            _ => segment,
        }
    });
    (segments.collect::<Vec<_>>().join("/"), query)
}
