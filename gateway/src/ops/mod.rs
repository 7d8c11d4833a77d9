//! What the command line offers an integrator.

pub mod init;
mod pki;
