//! End-to-end tests: the real binaries in the lab, with a module for each topic.

mod alarms;
mod border;
mod certificates;
mod coverage;
mod curl;
mod demo;
mod doctor;
mod identities;
mod lab;
mod legacy;
mod location;
mod ops;
mod priority;
mod refusals;
mod reload;
mod restarts;
mod scripts;
mod secrets;
mod service;
mod sessions;
mod signalling;
mod soak;
mod tight;
mod trace;
mod voice;
mod websocket;
