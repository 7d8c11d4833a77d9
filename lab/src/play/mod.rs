//! Playing the train's applications, for the demo and the tests. Everything here blocks.

mod application;
mod cab_radio;
mod numbered;
mod traffic;

pub use application::{Application, Credentials, Player};
pub use cab_radio::{CabRadio, VoiceCall, location_info};
pub use numbered::{Numbered, Tally};
pub use traffic::{Connection, look_up, ping, udp_to};
