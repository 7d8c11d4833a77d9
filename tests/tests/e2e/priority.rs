//! Who goes first on a narrow uplink, inside a busy gateway, and at the session limit.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use frmcs_lab::handle::Host;
use frmcs_tests::{
    Connection, FAMILIES, Family, GATEWAY, Impairment, Lab, Numbered, PATIENCE, Player, plan, wait,
};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use obapp_api::{Event, FinalAnswer, SessionCause};

/// A stall of the machine is not to pass for a dead radio.
const PATIENT: &str = "timers.radio-silence = '30s'";

/// Far more than the narrow uplink carries, until it is dropped.
struct Flood {
    arrived: Arc<AtomicU64>,
}

#[test]
fn a_narrow_uplink_serves_voice_and_atp_then_ato_then_the_rest() -> Result<()> {
    let lab = narrow_uplink("")?;
    let [etcs, ato, tcms, cab_radio] = players(&lab, ["etcs", "ato", "tcms", "cab-radio"])?;
    let logs = Flood::in_session(&lab, &tcms, "tcms-ground", Family::V6)?;
    logs.await_arrivals(50)?;

    // Its signalling gets past the flood too.
    let rbc = etcs.open("rbc-a", Family::V6)?;
    let atp = Numbered::start(&etcs.host, rbc.destination)?;
    let journey = Flood::in_session(&lab, &ato, "ato-ts", Family::V4)?;
    assert!(logs.arrivals_per_200_of(&journey)? < 50);
    for family in FAMILIES {
        let server = plan::HOME.server().of(family);
        let voice = Flood::start(&cab_radio.host, &lab.host("home")?, server, server)?;
        assert!(journey.arrivals_per_200_of(&voice)? < 50);
    }
    drop(journey);
    logs.await_arrivals(50)?;

    atp.finish().flawless()?;
    assert!(lab.dropped("socket-full")? > 0);
    let module = lab.run("radio0", &["tc", "-s", "qdisc", "show", "dev", "core"])?;
    assert!(module.contains("(dropped 0,"), "{module}");
    Ok(())
}

#[test]
fn a_flood_leaves_room_for_other_applications_and_sessions_of_its_category() -> Result<()> {
    let lab = narrow_uplink("")?;
    let tcms = Player::ready(&lab, "tcms")?;
    let logs = Flood::in_session(&lab, &tcms, "tcms-ground", Family::V6)?;
    let sibling = Flood::in_session(&lab, &tcms, "tcms-ground", Family::V4)?;
    let legacy = Flood::start(
        &lab.host("legacy")?,
        &lab.host("tcms-ground")?,
        plan::LEGACY_REMOTE.v6.into(),
        plan::TCMS_GROUND.addresses().v6.into(),
    )?;
    // The two applications get half each, and one of them splits its half.
    for (flood, other, fair) in [(&logs, &legacy, 100), (&sibling, &logs, 200)] {
        let arrivals = flood.arrivals_per_200_of(other)?;
        assert!(
            (fair * 2 / 3..fair * 3 / 2).contains(&arrivals),
            "{arrivals}"
        );
    }
    Ok(())
}

#[test]
fn a_capped_category_leaves_the_rest_of_the_uplink_to_lower_ones() -> Result<()> {
    let lab = narrow_uplink("categories.ato.max-rate = '100kbit'")?;
    let [ato, tcms] = players(&lab, ["ato", "tcms"])?;
    let journey = Flood::in_session(&lab, &ato, "ato-ts", Family::V6)?;
    let logs = Flood::in_session(&lab, &tcms, "tcms-ground", Family::V6)?;
    let arrivals = journey.arrivals_per_200_of(&logs)?;
    assert!((5..100).contains(&arrivals), "{arrivals}");
    Ok(())
}

#[test]
fn a_batch_reaches_a_narrow_uplink_as_single_packets() -> Result<()> {
    use nix::sys::socket::{setsockopt, sockopt};

    let lab = narrow_uplink("")?;
    let [tcms, cab_radio] = players(&lab, ["tcms", "cab-radio"])?;
    let ground = tcms.open("tcms-ground", Family::V6)?.destination;
    let (behind_gateway, server) = (plan::TCMS_GROUND.addresses(), plan::HOME.server());
    for (sender, receiver, to, own) in [
        (&tcms, "tcms-ground", ground, behind_gateway.v6),
        (&cab_radio, "home", server.v6.into(), server.v6),
    ] {
        let (from, to) = sockets(&sender.host, &lab.host(receiver)?, to, own.into())?;
        let on_air = || {
            let state = lab.tell("radio0", "state")?;
            state["air"]["uplink"]["packets"]
                .as_u64()
                .context("no count")
        };
        let before = on_air()?;
        setsockopt(&from, sockopt::UdpGsoSegment, &1100)?;
        from.send(&[0; 8 * 1100])?;
        (0..8).try_for_each(|_| to.recv(&mut [0; 1100]).map(drop))?;
        assert!(on_air()? >= before + 8);
    }
    Ok(())
}

#[test]
fn the_queues_follow_a_reload_and_disturb_no_session() -> Result<()> {
    let lab = Lab::with(&["--single-radio"])
        .gateway_config(PATIENT)
        .up()?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let connection = Connection::open(&etcs.host, session.destination)?;
    for (bits, shown) in [
        (Some(1_000_000), Some("980Kbit")),
        (Some(5_000_000), Some("4900Kbit")),
        (None, None),
    ] {
        lab.link("radio0", rate(bits))?;
        await_queues(&lab, shown)?;
        connection.exchange(20_000)?;
    }
    let is_closure = |event: &Event| matches!(event, Event::SessionClosure(_));
    assert!(!etcs.events().iter().any(is_closure));
    Ok(())
}

#[test]
fn the_queues_come_back_with_the_interface_and_after_a_kill() -> Result<()> {
    let lab = narrow_uplink("")?;
    let on_gateway = |script| lab.run(GATEWAY, &["sh", "-ec", script]);
    on_gateway("tc qdisc delete dev wwan0 root")?;
    await_queues(&lab, Some("980Kbit"))?;
    on_gateway("ip link delete wwan0; ip link add wwan0 type veth")?;
    await_queues(&lab, Some("980Kbit"))?;

    // A successor finds its predecessor's tree, and has another rate or none.
    let file = lab.directory().config(GATEWAY);
    let config = std::fs::read_to_string(&file)?;
    for (line, shown) in [("uplink-rate = '2mbit'", Some("1960Kbit")), ("", None)] {
        std::fs::write(&file, config.replace(r#"uplink-rate = "1000kbit""#, line))?;
        lab.restart(GATEWAY)?;
        await_queues(&lab, shown)?;
    }
    std::fs::write(&file, config)?;
    lab.restart(GATEWAY)?;
    await_queues(&lab, Some("980Kbit"))?;
    lab.stop(GATEWAY)?;
    await_queues(&lab, None)
}

#[test]
fn a_flood_that_outruns_the_gateway_costs_other_applications_no_packet() -> Result<()> {
    let lab = Lab::with(&[]).gateway_config(PATIENT).up()?;
    let [etcs, ato, tcms] = players(&lab, ["etcs", "ato", "tcms"])?;
    let pair = |player, remote, family| -> Result<_> {
        let (from, to) = session_sockets(&lab, player, remote, family)?;
        // Finds the neighbours on the way.
        from.send(b"first")?;
        to.recv(&mut [0; 8])?;
        Ok((from, to))
    };
    let (flood, _sink) = pair(&ato, "ato-ts", Family::V6)?;
    let victims = [
        pair(&etcs, "rbc-a", Family::V6)?,
        pair(&tcms, "tcms-ground", Family::V4)?,
    ];

    // A gateway that stands still is slower than any flood.
    let gateway = Pid::from_raw(lab.directory().pid(GATEWAY)?.try_into()?);
    kill(gateway, Signal::SIGSTOP)?;
    (0..5000).try_for_each(|_| flood.send(&[0; 100]).map(drop))?;
    for (from, _) in &victims {
        (0..50).try_for_each(|number| from.send(&[number]).map(drop))?;
    }
    kill(gateway, Signal::SIGCONT)?;
    for (_, to) in &victims {
        for number in 0..50 {
            let mut datagram = [0];
            to.recv(&mut datagram)?;
            assert_eq!(datagram, [number]);
        }
    }
    Ok(())
}

#[test]
fn at_the_session_limit_a_higher_priority_pre_empts_the_lowest() -> Result<()> {
    let lab = Lab::with(&[])
        .gateway_config("limits = { sessions = 2, total-sessions = 2 }")
        .up()?;
    let [etcs, ato, tcms] = players(&lab, ["etcs", "ato", "tcms"])?;
    let journey = ato.open("ato-ts", Family::V6)?;
    let logs = tcms.open("tcms-ground", Family::V6)?;
    let is_refused = |player: &Player, remote| {
        let answer = (player.request(remote, Family::V4)).and_then(|id| player.await_answer(id));
        !matches!(answer, Ok(FinalAnswer::Success(_)))
            && format!("{answer:?}").contains("limits.total-sessions")
    };
    assert!(is_refused(&tcms, "tcms-ground"));

    for (rbc, player, lowest, remote) in [
        ("rbc-a", &tcms, logs, "tcms-ground"),
        ("rbc-b", &ato, journey, "ato-ts"),
    ] {
        Connection::open(&player.host, lowest.destination)?.exchange(1023)?;
        let session = etcs.open(rbc, Family::V6)?;
        let end = player.await_closure(lowest.session_id)?;
        assert_eq!(end.cause, SessionCause::LocalReleased);
        assert!(end.detail.contains("pre-empted"), "{}", end.detail);
        lab.await_sessions(remote, 0)?;
        Connection::open(&etcs.host, session.destination)?.exchange(1023)?;
    }
    assert!(is_refused(&ato, "ato-ts"));
    lab.await_sessions("rbc-a", 1).map(drop)
}

impl Flood {
    fn in_session(lab: &Lab, player: &Player, remote: &str, family: Family) -> Result<Self> {
        session_sockets(lab, player, remote, family).and_then(Self::between)
    }

    fn start(sender: &Host, receiver: &Host, to: IpAddr, own: IpAddr) -> Result<Self> {
        sockets(sender, receiver, to, own).and_then(Self::between)
    }

    fn between((from, to): (UdpSocket, UdpSocket)) -> Result<Self> {
        to.set_nonblocking(true)?;
        let arrived = Arc::<AtomicU64>::default();
        let count = Arc::downgrade(&arrived);
        thread::spawn(move || {
            while let Some(count) = count.upgrade() {
                for _ in 0..4 {
                    let _ = from.send(&[0; 1000]);
                }
                while to.recv(&mut [0; 1000]).is_ok() {
                    count.fetch_add(1, Relaxed);
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
        Ok(Self { arrived })
    }

    fn await_arrivals(&self, count: u64) -> Result<()> {
        let goal = self.arrived.load(Relaxed) + count;
        wait::until_true("a flood's packets to arrive", || {
            Ok(self.arrived.load(Relaxed) >= goal)
        })
    }

    /// How many of these arrive for each 200 of `other`, once that is under way.
    fn arrivals_per_200_of(&self, other: &Self) -> Result<u64> {
        other.await_arrivals(20)?;
        let counts = || [self, other].map(|flood| flood.arrived.load(Relaxed));
        let before = counts();
        other.await_arrivals(200)?;
        let after = counts();
        Ok((after[0] - before[0]) * 200 / (after[1] - before[1]))
    }
}

/// One radio of 1 Mbit/s.
fn narrow_uplink(patch: &str) -> Result<Lab> {
    let setup = Lab::with(&["--single-radio"]).gateway_config(PATIENT);
    let lab = setup.gateway_config(patch).up()?;
    lab.link("radio0", rate(Some(1_000_000)))?;
    await_queues(&lab, Some("980Kbit"))?;
    Ok(lab)
}

fn rate(rate: Option<u64>) -> Impairment {
    Impairment {
        rate,
        ..Impairment::default()
    }
}

/// Waits until signalling and the five applications each have a queue under this rate, or none has.
fn await_queues(lab: &Lab, rate: Option<&str>) -> Result<()> {
    wait::until_true(&format!("queues at {rate:?}"), || {
        let classes = lab.run(GATEWAY, &["tc", "class", "show", "dev", "wwan0"])?;
        let queues = Vec::from_iter(classes.lines().filter(|it| it.contains(" prio ")));
        Ok(match rate {
            Some(rate) => {
                let whole = queues.iter().filter(|it| it.contains(" leaf ")).count() == 6;
                whole && classes.contains(&format!("root rate {rate}"))
            }
            None => classes.is_empty(),
        })
    })
}

fn players<const N: usize>(lab: &Lab, names: [&str; N]) -> Result<[Player; N]> {
    let players: Result<Vec<_>> = names.iter().map(|name| Player::ready(lab, name)).collect();
    players?.try_into().ok().context("one for each name")
}

fn session_sockets(
    lab: &Lab,
    player: &Player,
    remote: &str,
    family: Family,
) -> Result<(UdpSocket, UdpSocket)> {
    let to = player.open(remote, family)?.destination;
    let known = plan::REMOTES.into_iter().find(|known| known.name == remote);
    let own = known.context("no such remote")?.addresses().of(family);
    sockets(&player.host, &lab.host(remote)?, to, own)
}

/// The sender knows the receiver as `to`, and the receiver itself as `own`.
fn sockets(
    sender: &Host,
    receiver: &Host,
    to: IpAddr,
    own: IpAddr,
) -> Result<(UdpSocket, UdpSocket)> {
    let sink = receiver.enter(|| Ok(UdpSocket::bind((own, 0))?))?;
    sink.set_read_timeout(Some(PATIENCE))?;
    let any = if to.is_ipv6() { "[::]:0" } else { "0.0.0.0:0" };
    let source = sender.enter(|| Ok(UdpSocket::bind(any)?))?;
    source.connect(SocketAddr::new(to, sink.local_addr()?.port()))?;
    Ok((source, sink))
}
