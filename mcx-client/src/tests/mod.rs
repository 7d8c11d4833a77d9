//! The whole client on loopback sockets, and the server's lines that all scenarios share.

mod loopback;
pub mod script;
