//! The limit on the depth of what a server sends.

use serde_json::Value;

/// How deep XML and JSON may nest.
pub const MAX_NESTING: usize = 32;

pub fn is_too_deep(value: &Value) -> bool {
    depth(value) > MAX_NESTING
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
