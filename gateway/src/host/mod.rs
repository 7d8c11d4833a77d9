//! The kernel's side of the gateway: forwarding, policy routing and the firewall.

mod types;

pub use types::{Forwarding, Settings};
