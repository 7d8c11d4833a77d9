//! End-to-end tests: the real binaries in the lab, with a module for each topic.

mod border;
mod coverage;
mod curl;
mod demo;
mod identities;
mod lab;
mod refusals;
mod restarts;
mod scripts;
mod secrets;
mod sessions;
mod signalling;
