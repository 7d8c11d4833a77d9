//! Reading JSON from an IdMS, within the nesting limit and without quoting it.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::IdentityError;

const MAX_NESTING: usize = 32;

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T, IdentityError> {
    let fail = |why: &str| IdentityError::invalid(format!("{what} {why}"));
    let too_deep = || fail(&format!("is nested deeper than the limit of {MAX_NESTING}"));
    let value: Value = serde_json::from_slice(bytes).map_err(|error| match error.to_string() {
        cause if cause.starts_with("recursion limit") => too_deep(),
        cause => fail(&format!("is not JSON: {cause}")),
    })?;
    if depth(&value) > MAX_NESTING {
        return Err(too_deep());
    }
    // serde's other messages quote the value, which may be a token.
    T::deserialize(value).map_err(|error| match error.to_string() {
        cause if cause.starts_with("missing field") => fail(&format!("has a {cause}")),
        _ => fail("has a value of the wrong type"),
    })
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
