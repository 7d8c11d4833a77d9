//! The real server on loopback, with a stand-in for `control`.

mod both_transports;
mod connections;
mod document;
mod http;
mod rig;
mod stand_in;
mod websocket;
mod wire;
