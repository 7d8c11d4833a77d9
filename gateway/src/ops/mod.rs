//! What the command line offers an integrator.

pub mod alarms;
pub mod cli;
pub mod doctor;
pub mod http;
pub mod init;
pub mod logging;
mod manual;
mod metrics;
pub mod overview;
mod pki;
mod report;
pub mod socket;
pub mod state;
mod stderr;
pub mod systemd;
mod trace;
