//! As much SIP as a client behind one P-CSCF needs. Nothing here owns a socket or reads a clock.

mod client_transaction;
mod dialog;
mod digest;
mod framing;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod header;
mod message;
pub mod multipart;
mod schedule;
mod server_transaction;
#[cfg(test)]
mod tests;
mod wire;

pub use client_transaction::{ClientTransactions, Ending, NoResponse, Outcome};
pub use dialog::{Dialog, Request};
pub use digest::Credentials;
pub use framing::{Frame, Framer};
pub use message::{Body, Headers, MAX_MESSAGE, Malformed, Message, StartLine};
pub use schedule::Schedule;
pub use server_transaction::{RequestKey, ServerTransactions};
pub use wire::{Channel, Flow, Wire};

/// 96 random bits, for a tag, a branch, a Call-ID or a boundary.
pub fn random_token() -> String {
    format!("{:024x}", rand::random::<u128>() >> 32)
}
