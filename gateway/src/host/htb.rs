//! Keeps an HTB tree on each radio that has one in the plan.

use std::collections::BTreeMap;
use std::io;

use futures_util::{StreamExt, TryStreamExt};
use nix::net::if_::if_nametoindex;
use rtnetlink::Handle;
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage as Request;
use rtnetlink::packet_route::link::LinkAttribute;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};

use super::Error;
use super::routing::with_netlink;
use crate::priority::{Class, HANDLE, Plan, Queue, SIGNALLING, longest_batch};

// From <linux/pkt_sched.h>.
const HTB_VERSION: u32 = 3;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const LINKLAYER_ETHERNET: u8 = 1;

/// How late the kernel's timer may be at no cost in rate: 2 ms, in ticks of 64 ns.
const BURST_TICKS: u32 = 2_000_000 / 64;
/// Bytes a second at which no packet takes a nanosecond.
const INSTANT: u64 = 1_000_000_000_000_000;
/// More than any link puts before an IP packet.
const LINK_HEADER: u32 = 64;

/// What has been built, by interface.
pub struct Trees(BTreeMap<String, State>);

enum State {
    /// There may be a predecessor's tree, or a part of one.
    Unknown,
    Absent,
    Built(Link, Vec<Class>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Link {
    index: u32,
    mtu: u32,
    has_htb: bool,
}

impl Trees {
    pub fn new(interfaces: &[String]) -> Self {
        let unknown = |name: &String| (name.clone(), State::Unknown);
        Self(interfaces.iter().map(unknown).collect())
    }

    /// Changes what differs, and passes over interfaces that do not exist just now.
    pub async fn apply(&mut self, plan: &Plan) -> Result<(), Error> {
        let mut outcome = Ok(());
        for (interface, state) in &mut self.0 {
            let wanted = plan.trees.get(interface);
            if wanted.is_none() && matches!(state, State::Absent) {
                continue;
            }
            let old = std::mem::replace(state, State::Unknown);
            let Ok(index) = if_nametoindex(interface.as_str()) else {
                continue;
            };
            match with_netlink(async |netlink| update(netlink, index, old, wanted).await).await {
                Ok(new) => *state = new,
                Err(error) => outcome = Err(Error::Queues(interface.clone(), error)),
            }
        }
        outcome
    }
}

async fn update(
    netlink: &Handle,
    index: u32,
    old: State,
    wanted: Option<&Vec<Class>>,
) -> io::Result<State> {
    let link = Link::read(netlink, index).await?;
    let (before, classes) = match (old, wanted) {
        (State::Built(was, before), Some(classes))
            if link.has_htb && was.index == index && !moves_any(&before, classes) =>
        {
            let unchanged = |class: &&Class| was.mtu == link.mtu && before.contains(class);
            let changed: Vec<_> = classes.iter().filter(|it| !unchanged(it)).collect();
            for class in changed {
                link.set(netlink, class).await?;
            }
            (before, classes)
        }
        (_, wanted) => {
            // The kernel refuses if the root is not the gateway's.
            let _ = send(netlink, Request::DelQueueDiscipline(link.root())).await;
            let Some(classes) = wanted else {
                return Ok(State::Absent);
            };
            link.plant(netlink, classes).await?;
            (Vec::new(), classes)
        }
    };
    let is_gone = |old: &&Class| !classes.iter().any(|class| class.id == old.id);
    let gone: Vec<_> = before.iter().rev().filter(is_gone).collect();
    for class in gone {
        send(netlink, Request::DelTrafficClass(link.class(class))).await?;
    }
    Ok(State::Built(link, classes.clone()))
}

/// A class cannot change its parent.
fn moves_any(before: &[Class], after: &[Class]) -> bool {
    let moves =
        |old: &Class| (after.iter()).any(|new| new.id == old.id && new.parent != old.parent);
    before != after && before.iter().any(moves)
}

impl Link {
    async fn read(netlink: &Handle, index: u32) -> io::Result<Self> {
        let found = netlink.link().get().match_index(index).execute();
        let found: Vec<_> = found.try_collect().await.map_err(io::Error::other)?;
        let mut link = Self {
            index,
            mtu: 0,
            has_htb: false,
        };
        for attribute in found.into_iter().flat_map(|found| found.attributes) {
            match attribute {
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Qdisc(kind) => link.has_htb = kind == "htb",
                _ => {}
            }
        }
        Ok(link)
    }

    async fn plant(self, netlink: &Handle, classes: &[Class]) -> io::Result<()> {
        let init = words([HTB_VERSION, 1, SIGNALLING.into(), 0, 0]);
        let root = described(self.root(), "htb", [(TCA_HTB_INIT, init)]);
        send(netlink, Request::NewQueueDiscipline(root)).await?;
        for class in classes {
            self.set(netlink, class).await?;
        }
        Ok(())
    }

    /// Adds a class or changes it. What waits in it stays.
    async fn set(self, netlink: &Handle, class: &Class) -> io::Result<()> {
        // HTB serves a class that is within its own rate before all that borrow, whatever their
        // priority. So only the top has a rate to speak of.
        let rate = class.parent.map_or(class.ceiling, |_| 1);
        let tier = class.queue.map_or(0, |queue| queue.tier as u32);
        let packet = self.mtu.saturating_add(LINK_HEADER);
        let turn = packet.max(longest_batch(class.ceiling) as u32);
        let rest = words([BURST_TICKS, BURST_TICKS, turn, 0, tier]);
        let parameters = [rate_spec(rate), rate_spec(class.ceiling), rest].concat();
        let options = [
            (TCA_HTB_PARMS, parameters),
            (TCA_HTB_RATE64, rate.to_ne_bytes().into()),
            (TCA_HTB_CEIL64, class.ceiling.to_ne_bytes().into()),
        ];
        let message = described(self.class(class), "htb", options);
        send(netlink, Request::NewTrafficClass(message)).await?;
        match class.queue {
            Some(queue) => send(netlink, self.fifo(class.id, queue, turn)).await,
            None => Ok(()),
        }
    }

    /// A TBF that never waits is a FIFO that cuts batches of over `longest` bytes into packets.
    fn fifo(self, id: u16, queue: Queue, longest: u32) -> Request {
        let rest = words([queue.bytes as u32, 0, 0]);
        let parameters = [rate_spec(INSTANT), rate_spec(0), rest].concat();
        let options = [
            (TCA_TBF_PARMS, parameters),
            (TCA_TBF_RATE64, INSTANT.to_ne_bytes().into()),
            (TCA_TBF_BURST, words([longest])),
        ];
        let message = self.message(handle(id, 0), handle(HANDLE, id));
        Request::NewQueueDiscipline(described(message, "tbf", options))
    }

    fn root(self) -> TcMessage {
        self.message(handle(HANDLE, 0), TcHandle::ROOT)
    }

    fn class(self, class: &Class) -> TcMessage {
        let parent = handle(HANDLE, class.parent.unwrap_or(0));
        self.message(handle(HANDLE, class.id), parent)
    }

    fn message(self, handle: TcHandle, parent: TcHandle) -> TcMessage {
        let mut message = TcMessage::with_index(self.index.cast_signed());
        (message.header.handle, message.header.parent) = (handle, parent);
        message
    }
}

fn handle(major: u16, minor: u16) -> TcHandle {
    TcHandle { major, minor }
}

fn described<const N: usize>(
    mut message: TcMessage,
    kind: &str,
    options: [(u16, Vec<u8>); N],
) -> TcMessage {
    let options = options.map(|(kind, value)| TcOption::Other(DefaultNla::new(kind, value)));
    message.attributes = vec![
        TcAttribute::Kind(kind.into()),
        TcAttribute::Options(options.into()),
    ];
    message
}

/// A `struct tc_ratespec`. Naming the link layer spares the kernel a table of rates.
fn rate_spec(bytes_per_second: u64) -> Vec<u8> {
    let rate = u32::try_from(bytes_per_second).unwrap_or(u32::MAX);
    [vec![0, LINKLAYER_ETHERNET, 0, 0], words([0, rate])].concat()
}

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.map(u32::to_ne_bytes).concat()
}

async fn send(netlink: &Handle, request: Request) -> io::Result<()> {
    let creation = match request {
        Request::NewQueueDiscipline(_) | Request::NewTrafficClass(_) => {
            NLM_F_CREATE | NLM_F_REPLACE
        }
        _ => 0,
    };
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK | creation;
    let mut answers = netlink.clone().request(message).map_err(io::Error::other)?;
    while let Some(answer) = answers.next().await {
        if let NetlinkPayload::Error(error) = answer.payload
            && error.code.is_some()
        {
            return Err(error.into());
        }
    }
    Ok(())
}
