//! What the command line offers an integrator.

pub mod cli;
pub mod init;
mod pki;
mod report;
pub mod socket;
pub mod state;
