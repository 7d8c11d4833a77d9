//! Keeps the interfaces as they should be, while they come and go and the plan changes.

use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::changes::Changes;
use super::htb::Trees;
use super::{Error, Settings, routing, sysctl};
use crate::priority::Plan;

/// The least time between rounds, however often the kernel tells of changes.
const PAUSE: Duration = Duration::from_millis(100);
/// The same after a failure, whose own attempts are changes too.
const RETRY: Duration = Duration::from_secs(1);
/// For a change of which the kernel says nothing.
const RECHECK: Duration = Duration::from_secs(30);

/// Runs until it is aborted, and tells `problem` what the last round could not do.
pub async fn keep_up(
    settings: Settings,
    changes: Changes,
    mut plans: watch::Receiver<Plan>,
    problem: watch::Sender<Option<String>>,
) {
    let mut trees = Trees::new(&settings.radio_interfaces);
    let (mut plan, mut lanes) = (Plan::default(), Some(Vec::new()));
    loop {
        let has_failed = problem.borrow().is_some();
        let due = async {
            if has_failed {
                return sleep(RETRY).await;
            }
            sleep(PAUSE).await;
            // An interface that appears, or is made again, starts with the system's defaults.
            let _ = timeout(RECHECK, changes.next()).await;
        };
        tokio::select! {
            Ok(()) = plans.changed() => plan = plans.borrow_and_update().clone(),
            () = due => {}
        }
        let outcomes = [
            sysctl::apply(&settings),
            route_lanes(&settings, &plan, &mut lanes).await,
            trees.apply(&plan).await,
        ];
        let failure = outcomes.into_iter().find_map(Result::err);
        let failure = failure.map(|error| error.to_string());
        if failure.is_some() && failure != *problem.borrow() {
            warn!(problem = failure, "this will be tried again");
        }
        problem.send_replace(failure);
    }
}

/// `routed` is `None` while the rules are in doubt.
async fn route_lanes(
    settings: &Settings,
    plan: &Plan,
    routed: &mut Option<Vec<Vec<IpAddr>>>,
) -> Result<(), Error> {
    if routed.as_ref() != Some(&plan.lanes) {
        *routed = None;
        let outcome = routing::set_lanes(&settings.lan_interface, &plan.lanes).await;
        outcome.map_err(Error::Routing)?;
        *routed = Some(plan.lanes.clone());
    }
    Ok(())
}
