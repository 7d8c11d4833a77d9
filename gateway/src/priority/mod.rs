//! Which queue each application's packets wait in, and in which order the queues are served.
//!
//! It only plans. `host` builds the queues in the kernel, and `user_plane` fills them.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::config::{AppName, Application, Config, Coupling, Radio};
use crate::user_plane::{LANES, Queueing, Share};

/// The handle of the queueing discipline on a radio.
pub const HANDLE: u16 = 0xf5;
/// The class of all that names none: SIP, the IdMS, DNS, liveness probes, neighbour discovery.
pub const SIGNALLING: u16 = 2;
const UPLINK: u16 = 1;
/// The step leaves the last four bits zero, by which `pfifo_fast` sorts on a radio with no rate.
const FIRST_CLASS: u16 = 0x100;
const CLASS_STEP: usize = 0x10;

/// Of `uplink-rate`. The rest lets the module's own queue drain.
const USED_PERCENT: u64 = 98;
/// Bytes a second, for a radio that has only caps to enforce.
const UNLIMITED: u64 = 100_000_000_000 / 8;
/// How much one session may have waiting.
const BACKLOG_MILLISECONDS: u64 = 40;
/// TCP's first window fits.
const LEAST_BACKLOG: u64 = 12 << 10;
/// In the first tier a late packet is better than a lost one.
const LEAST_FIRST_BACKLOG: u64 = 64 << 10;
const MOST_BACKLOG: u64 = 2 << 20;
/// An application's queue has room for this many backlogs, so one session cannot fill it.
const BACKLOGS_PER_QUEUE: u64 = 4;

/// The queues for one configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// By interface, for the radios that have any. A parent comes before its children.
    pub trees: BTreeMap<String, Vec<Class>>,
    /// The senders whose packets go to the second TUN device, to the third, and so on.
    pub lanes: Vec<Vec<IpAddr>>,
    shares: BTreeMap<(usize, AppName), Share>,
    ids: BTreeMap<Owner, u16>,
}

/// A node of a radio's tree: the uplink, then categories, then applications.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub id: u16,
    pub parent: Option<u16>,
    /// Bytes a second.
    pub ceiling: u64,
    pub queue: Option<Queue>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    pub tier: Tier,
    pub bytes: u64,
}

/// A tier is served only while those before it have nothing to send. Its queues take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    First,
    Second,
    Last,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Category(String),
    Application { category: String, name: AppName },
}

impl Plan {
    /// Whatever was in `self` too keeps its class, and with it the packets that wait there.
    pub fn revised(&self, config: &Config) -> Self {
        let mut plan = Self {
            ids: self.ids_for(config),
            lanes: lanes(config),
            ..Self::default()
        };
        let is_capped = |radio: &Radio| {
            let mut categories = config.categories.values();
            categories.any(|it| it.max_rate.is_some() && it.radios.contains(&radio.name))
        };
        for radio in config.radios.values() {
            match radio.uplink_rate {
                Some(bits) => plan.add_tree(config, radio, bits / 8 * USED_PERCENT / 100),
                None if is_capped(radio) => plan.add_tree(config, radio, UNLIMITED),
                None => {}
            }
        }
        plan
    }

    /// The id of an application's class, which is the same on every radio.
    pub fn class_of(&self, application: &AppName) -> Option<u16> {
        self.ids.iter().find_map(|(owner, id)| {
            matches!(owner, Owner::Application { name, .. } if name == application).then_some(*id)
        })
    }

    /// The user plane's part.
    pub fn queueing(&self) -> Queueing {
        Queueing {
            lanes: 1 + self.lanes.len(),
            shares: self.shares.clone(),
        }
    }

    fn ids_for(&self, config: &Config) -> BTreeMap<Owner, u16> {
        let owners: BTreeSet<_> = config.applications.values().flat_map(owners).collect();
        let taken: BTreeSet<_> = self.ids.values().collect();
        let mut free = (FIRST_CLASS..=u16::MAX >> 1)
            .step_by(CLASS_STEP)
            .filter(|id| !taken.contains(id));
        let numbered = owners.into_iter().filter_map(|owner| {
            let id = self.ids.get(&owner).copied().or_else(|| free.next())?;
            Some((owner, id))
        });
        numbered.collect()
    }

    fn add_tree(&mut self, config: &Config, radio: &Radio, rate: u64) {
        let branch = |id, parent, ceiling| Class {
            id,
            parent,
            ceiling,
            queue: None,
        };
        let leaf = |id, parent, ceiling, tier, bytes| Class {
            queue: Some(Queue { tier, bytes }),
            ..branch(id, Some(parent), ceiling)
        };
        let room = BACKLOGS_PER_QUEUE * backlog(rate, Tier::First);
        let mut tree = vec![
            branch(UPLINK, None, rate),
            leaf(SIGNALLING, UPLINK, rate, Tier::First, room),
        ];
        for app in config.applications.values() {
            let ([Some(&parent), Some(&id)], Some(category)) = (
                owners(app).map(|owner| self.ids.get(&owner)),
                config.categories.get(&app.category),
            ) else {
                continue;
            };
            let ceiling = category.max_rate.map_or(rate, |bits| rate.min(bits / 8));
            if !tree.iter().any(|class| class.id == parent) {
                tree.push(branch(parent, Some(UPLINK), ceiling));
            }
            let tier = tier(config, category.qos.priority);
            let backlog = backlog(ceiling, tier);
            let room = match app.coupling {
                Coupling::Tight => backlog,
                Coupling::Loose | Coupling::SuperLoose => BACKLOGS_PER_QUEUE * backlog,
            };
            tree.push(leaf(id, parent, ceiling, tier, room));
            let share = Share {
                class: u32::from(HANDLE) << 16 | u32::from(id),
                backlog: backlog as usize,
                batch: longest_batch(ceiling) as usize,
            };
            self.shares.insert((radio.index, app.name.clone()), share);
        }
        self.trees.insert(radio.interface.clone(), tree);
    }
}

/// The bytes that may leave as one: nothing can overtake them, so they take a millisecond at most.
pub fn longest_batch(bytes_per_second: u64) -> u64 {
    (bytes_per_second / 1000).min(1 << 17)
}

fn owners(app: &Application) -> [Owner; 2] {
    let (category, name) = (app.category.clone(), app.name.clone());
    [
        Owner::Category(category.clone()),
        Owner::Application { category, name },
    ]
}

/// The priorities of ETCS and ATO divide the tiers, whichever numbers an operator gives them.
fn tier(config: &Config, priority: u32) -> Tier {
    let ranks_with = |name| {
        let category = config.categories.get(name);
        category.is_some_and(|category| priority <= category.qos.priority)
    };
    if ranks_with("etcs") {
        Tier::First
    } else if ranks_with("ato") {
        Tier::Second
    } else {
        Tier::Last
    }
}

fn backlog(bytes_per_second: u64, tier: Tier) -> u64 {
    let least = match tier {
        Tier::First => LEAST_FIRST_BACKLOG,
        Tier::Second | Tier::Last => LEAST_BACKLOG,
    };
    (bytes_per_second * BACKLOG_MILLISECONDS / 1000).clamp(least, MOST_BACKLOG)
}

/// The most important applications get a TUN device each. The rest share the first.
fn lanes(config: &Config) -> Vec<Vec<IpAddr>> {
    let tunnelled = |app: &&Application| app.coupling != Coupling::Tight;
    let mut apps: Vec<_> = config.applications.values().filter(tunnelled).collect();
    apps.sort_by_key(|app| Some(config.categories.get(&app.category)?.qos.priority));
    let mut placed = BTreeSet::new();
    let senders = apps.into_iter().map(|app| {
        let addresses = app.addresses.iter().copied();
        Vec::from_iter(addresses.filter(|address| placed.insert(*address)))
    });
    senders
        .filter(|addresses| !addresses.is_empty())
        .take(LANES - 1)
        .collect()
}
