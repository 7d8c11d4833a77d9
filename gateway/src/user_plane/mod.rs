//! Carries applications' IP packets through GRE-in-UDP tunnels (RFC 8086).

mod counters;
mod types;

pub use counters::{Counters, DropReason, Traffic};
pub use types::{Event, Flow, LegId, LegSocket, Peer, SessionKey, Settings};
