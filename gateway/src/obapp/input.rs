//! Reading what an application sent, with errors that name the field and the remedy.

use std::str::FromStr;

use obapp_api::{ApiError, ErrorCause, InvalidId};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

const MAX_NESTING: usize = 32;
/// Serde's messages quote the value, which can be as long as the body.
const MAX_DETAIL: usize = 300;

/// The arguments of a request: its JSON body, and the parameters of its path and query. On a
/// WebSocket, `params` holds them all.
pub(super) struct Input(Value);

impl Input {
    pub fn new(fields: Map<String, Value>) -> Self {
        Self(fields.into())
    }

    pub fn body<T: DeserializeOwned>(&self) -> Result<T, ApiError> {
        serde_path_to_error::deserialize(&self.0).map_err(|error| {
            let mut detail = error.to_string();
            if detail.contains("missing field") {
                detail.push_str(": add it");
            }
            ill_formed(detail.chars().take(MAX_DETAIL).collect::<String>())
        })
    }

    pub fn has(&self, name: &str) -> bool {
        !self.0[name].is_null()
    }

    pub fn text(&self, name: &str) -> Result<&str, ApiError> {
        self.0[name]
            .as_str()
            .ok_or_else(|| ill_formed(format!("{name}: give it, as a string")))
    }

    pub fn parameter<T: FromStr<Err = InvalidId>>(&self, name: &str) -> Result<T, ApiError> {
        self.parse(name, ErrorCause::IllFormedRequest)
    }

    /// An id that the gateway gave out. A malformed one gets the same `cause` as an unknown one.
    pub fn parse<T: FromStr<Err = InvalidId>>(
        &self,
        name: &str,
        cause: ErrorCause,
    ) -> Result<T, ApiError> {
        self.text(name)?
            .parse()
            .map_err(|problem| ApiError::new(cause, format!("{name}: {problem}")))
    }
}

/// Reads a JSON object. No error quotes the text, which may hold a password.
pub(super) fn object(text: &[u8]) -> Result<Map<String, Value>, ApiError> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    if nesting(text) > MAX_NESTING {
        return Err(ill_formed(format!(
            "the JSON is nested deeper than the limit of {MAX_NESTING}: flatten it"
        )));
    }
    match serde_json::from_slice(text) {
        Ok(Value::Object(fields)) => Ok(fields),
        Ok(_) => Err(ill_formed("this JSON is not an object: send one object")),
        Err(error) => Err(ill_formed(format!(
            "this is not JSON ({error}): send one JSON object, in UTF-8"
        ))),
    }
}

pub(super) fn ill_formed(detail: impl Into<String>) -> ApiError {
    ApiError::new(ErrorCause::IllFormedRequest, detail)
}

pub(super) fn too_large() -> ApiError {
    let detail = format!(
        "the limit for a request is {} KiB: send less",
        super::MAX_MESSAGE / 1024
    );
    ApiError::new(ErrorCause::PayloadTooLarge, detail)
}

fn nesting(text: &[u8]) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_in_strings_are_not_nesting() {
        assert_eq!(nesting(br#"{"a": "[[\"[[\\", "b": [[], {}]}"#), 3);
    }
}
