//! SIP (RFC 3261), written apart from the gateway's so that the two cannot share a mistake.

pub mod body;
pub mod dialog;
pub mod digest;
pub mod header;
pub mod message;
pub mod request;
pub mod sdp;
#[cfg(test)]
mod tests;
pub mod transactions;
pub mod transport;
