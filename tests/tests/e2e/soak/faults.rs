//! What goes wrong during the soak. No gateway is killed, since that would hide what it had leaked.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use frmcs_tests::{Impairment, Lab, plan};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use serde_json::json;

pub const KINDS: usize = 10;
/// How long a link stays bad.
const SPELL: Duration = Duration::from_millis(400);
const RADIOS: [&str; 2] = ["radio0", "radio1"];
const REMOTES: [&str; 4] = ["rbc-a", "rbc-b", "ato-ts", "tcms-ground"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// SIGKILL of a domain: its SIP core, MCData server, IdMS and DNS.
    KilledServer(&'static str),
    LostRadio(&'static str),
    DroppedBearer(&'static str),
    /// Of a tenth of the packets, on both radios.
    Loss,
    /// The home domain forgets this user.
    Forgotten(&'static str),
    Declined(&'static str),
    Ignored(&'static str),
    /// This remote ends all its sessions.
    Released(&'static str),
    /// This application goes without a word, and returns once its binding has lapsed.
    Vanished(&'static str),
    /// The same, but it binds again at once.
    Restarted(&'static str),
}

/// Each run of [`KINDS`] faults holds one of every kind.
pub fn schedule(count: usize, random: &mut StdRng) -> Vec<Fault> {
    let mut faults = Vec::new();
    while faults.len() < count {
        let mut any = |names: &[&'static str]| names[random.random_range(..names.len())];
        let mut deck: [Fault; KINDS] = [
            Fault::KilledServer(any(&plan::DOMAINS.map(|domain| domain.name))),
            Fault::LostRadio(any(&RADIOS)),
            Fault::DroppedBearer(any(&RADIOS)),
            Fault::Loss,
            Fault::Forgotten(any(&["etcs-1", "ato-1", "tcms-1"])),
            Fault::Declined(any(&REMOTES)),
            Fault::Ignored(any(&REMOTES)),
            Fault::Released(any(&REMOTES)),
            Fault::Vanished(any(&["etcs", "ato", "tcms"])),
            Fault::Restarted(any(&["etcs", "ato", "tcms"])),
        ];
        deck.shuffle(random);
        faults.extend(deck);
    }
    faults
}

impl Fault {
    /// Returns when its cause is gone, which may be before the gateways have recovered.
    pub fn strike(self, lab: &Lab) -> Result<()> {
        let clean = Impairment::default();
        match self {
            Self::KilledServer(domain) => {
                lab.restart(domain)?;
                lab.await_state(domain, "answer", |_| true).map(drop)
            }
            Self::LostRadio(radio) => {
                let down = true;
                lab.link(radio, Impairment { down, ..clean })?;
                sleep(SPELL);
                lab.link(radio, clean)
            }
            Self::DroppedBearer(radio) => lab.tell(radio, "drop-bearer").map(drop),
            Self::Loss => {
                lab.link_all(Impairment {
                    loss_percent: 10.0,
                    ..clean
                })?;
                sleep(SPELL);
                lab.link_all(clean)
            }
            Self::Forgotten(user) => {
                let request = json!({ "command": "forget", "user": user });
                lab.admin(plan::HOME.name, &request).map(drop)
            }
            Self::Declined(remote) => lab.tell(remote, "decline-next").map(drop),
            Self::Ignored(remote) => lab.tell(remote, "ignore-next").map(drop),
            Self::Released(remote) => lab.tell(remote, "release").map(drop),
            // The application plays these itself.
            Self::Vanished(_) | Self::Restarted(_) => Ok(()),
        }
    }
}
