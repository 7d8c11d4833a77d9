//! The harness of the end-to-end tests: a lab for each test, made by the real binaries.
//!
//! ```no_run
//! use frmcs_tests::{Connection, Family, Lab, Player};
//!
//! # fn main() -> anyhow::Result<()> {
//! let lab = Lab::with(&["--transport", "udp"]).up()?;
//! let etcs = Player::ready(&lab, "etcs")?;
//! let session = etcs.open("rbc-a", Family::V6)?;
//! Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
//! # Ok(())
//! # }
//! ```

mod clock;
mod counters;
mod lab;
mod metrics;
mod programs;
mod slot;

pub use clock::FakeClock;
pub use counters::Counters;
pub use frmcs_lab::link::Impairment;
pub use frmcs_lab::plan::{self, FAMILIES, Family, GATEWAY};
pub use frmcs_lab::play::{
    Application, Connection, Numbered, Player, Tally, look_up, ping, udp_to,
};
pub use frmcs_lab::wait::{self, PATIENCE};
pub use lab::{Lab, Setup};
pub use programs::{Background, frmcs_lab, output_of, player, programs};
pub use slot::Slot;
