//! Reading JSON from an IdMS, within the nesting limit and without quoting it.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::IdentityError;
use crate::nesting::{MAX_NESTING, is_too_deep};

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T, IdentityError> {
    let fail = |why: &str| IdentityError::invalid(format!("{what} {why}"));
    let too_deep = || fail(&format!("is nested deeper than the limit of {MAX_NESTING}"));
    let value: Value = serde_json::from_slice(bytes).map_err(|error| match error.to_string() {
        cause if cause.starts_with("recursion limit") => too_deep(),
        cause => fail(&format!("is not JSON: {cause}")),
    })?;
    if is_too_deep(&value) {
        return Err(too_deep());
    }
    // serde's other messages quote the value, which may be a token.
    T::deserialize(value).map_err(|error| match error.to_string() {
        cause if cause.starts_with("missing field") => fail(&format!("has a {cause}")),
        _ => fail("has a value of the wrong type"),
    })
}
