//! The kernel's side of the gateway: forwarding, policy routing, the firewall and the uplink queues.

mod changes;
mod firewall;
mod htb;
mod routing;
mod ruleset;
mod sysctl;
mod types;
mod upkeep;

#[cfg(test)]
pub(crate) mod testbed;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;

use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;
use tracing::warn;

use self::changes::Changes;
use self::htb::Trees;
use self::ruleset::{Headers, Ruleset};
pub use self::types::{Forwarding, Settings};
use crate::priority::Plan;

/// The mark that routes a packet into the TUN device, for as long as that exists.
const PROBE_MARK: u32 = 0xf1;
/// Radio number i routes the packets that are marked with this plus i.
pub const FIRST_RADIO_MARK: u32 = 0x100;

/// The host, set up for a running gateway.
///
/// The firewall outlives it. What `set_forwarding` has opened holds only while the user plane's
/// TUN device exists, so it closes with the process, however that ends.
pub struct Host {
    /// Locked while it is applied, so that changes take effect in their order.
    ruleset: Mutex<Ruleset>,
    radio_interfaces: Vec<String>,
    plan: watch::Sender<Plan>,
    problem: watch::Receiver<Option<String>>,
    upkeep: JoinHandle<()>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the interface name {0:?} is not 1 to 15 letters, digits, '-', '_' or '.'")]
    InterfaceName(String),
    #[error("the interface {0} is given more than one part")]
    InterfaceReused(String),
    #[error("there is no radio number {0}")]
    UnknownRadio(usize),
    #[error("cannot run nft, from the nftables package: {0}")]
    RunNft(io::Error),
    #[error("nft refused the firewall: {0}")]
    Firewall(String),
    #[error("cannot route into the TUN device: {0}")]
    Routing(io::Error),
    #[error("cannot set up the queues of {0}, which need the kernel's sch_htb and sch_tbf: {1}")]
    Queues(String, io::Error),
    #[error("cannot set {}: {error}", path.display())]
    Sysctl { path: PathBuf, error: io::Error },
}

impl Host {
    /// Replaces whatever a predecessor left. The user plane must have been started.
    pub async fn start(settings: Settings) -> Result<Self, Error> {
        let ruleset = Ruleset::new(settings.clone())?;
        // The firewall comes first: nothing may be forwarded without it, and the new routes would
        // revive a predecessor's openings.
        firewall::apply(&ruleset.render(&[], &Plan::default(), Headers::Keep)?).await?;
        routing::install(&settings.lan_interface)
            .await
            .map_err(Error::Routing)?;
        let changes = Changes::listen().map_err(Error::Routing)?;
        sysctl::apply(&settings)?;
        let (plan, plans) = watch::channel(Plan::default());
        let (problems, problem) = watch::channel(None);
        Ok(Self {
            ruleset: Mutex::new(ruleset),
            radio_interfaces: settings.radio_interfaces.clone(),
            plan,
            problem,
            upkeep: tokio::spawn(upkeep::keep_up(settings, changes, plans, problems)),
        })
    }

    /// The plan that was last set.
    pub(crate) fn plan(&self) -> Plan {
        self.plan.borrow().clone()
    }

    /// Starts to build the plan's queues. The user plane must have been given its part.
    pub(crate) fn set_plan(&self, plan: Plan) {
        self.plan.send_replace(plan);
    }

    /// Why an interface is not as it should be.
    pub fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Opens exactly these, in one step. Flows that are no longer covered end at once.
    pub async fn set_forwarding(&self, open: Vec<Forwarding>) -> Result<(), Error> {
        let ruleset = self.ruleset.lock().await;
        let plan = self.plan();
        match firewall::apply(&ruleset.render(&open, &plan, Headers::Rewrite)?).await {
            // Some kernels let no user namespace change a packet. An emergency call without its
            // DSCP is better than none.
            Err(refusal @ Error::Firewall(_)) => {
                firewall::apply(&ruleset.render(&open, &plan, Headers::Keep)?).await?;
                warn!(%refusal, "tight-coupled traffic keeps its own DSCP and MSS");
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Closes what is open and removes the routing rules and the queues. The firewall stays.
    pub async fn stop(&self) {
        self.upkeep.abort();
        if let Err(error) = self.set_forwarding(Vec::new()).await {
            warn!(%error, "forwarding stays open until the process ends");
        }
        if let Err(error) = routing::remove().await {
            warn!(%error, "cannot remove the routing rules");
        }
        let mut trees = Trees::new(&self.radio_interfaces);
        if let Err(error) = trees.apply(&Plan::default()).await {
            warn!(%error, "cannot remove the queues");
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.upkeep.abort();
    }
}
