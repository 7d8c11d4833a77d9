//! What a session costs: to set up, and with many others beside it.

use std::net::{IpAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use frmcs_tests::{Family, Impairment, Lab, Player, plan};

use crate::Run;
use crate::report::{Report, Samples, milliseconds};
use crate::tools::gateway_time;

const DELAY_MS: f64 = 10.0;
const SETUPS: u32 = 200;
const FEW: usize = 64;
const MANY: usize = 640;
const ROUNDS: u32 = 5;
const ECHOES: u32 = 40_960;
/// Datagrams on their way at once, each in another session.
const WINDOW: usize = 32;

pub fn measure_setup(run: &Run, report: &mut Report) -> Result<()> {
    let lab = Lab::up()?;
    lab.link_all(Impairment {
        delay_ms: DELAY_MS,
        ..Impairment::default()
    })?;
    for (app, remote, target, trips) in [
        ("tcms", "tcms-ground", "an MCData ID", 1.0),
        ("etcs", "rbc-a", "an alias", 2.0),
    ] {
        let times = time_setups(&Player::ready(&lab, app)?, remote, run.scaled(SETUPS))?;
        let (median, p99) = (times.median(), times.percentile(99));
        let round_trip = 2.0 * DELAY_MS;
        report.judge(
            &format!("Session set-up to {target}, at a round trip of {round_trip} ms"),
            format!("p99 **{p99:.1} ms**, median {median:.1} ms"),
            &format!("at most {trips} × {round_trip} + 5 ms at p99"),
            p99 <= trips * round_trip + 5.0,
        );
    }
    Ok(())
}

pub fn measure_scale(run: &Run, report: &mut Report) -> Result<()> {
    let unhurried = "limits = { sessions = 1024, requests-per-second = 10000 }";
    let setup = Lab::with(&[]).gateway_config(unhurried);
    let lab = setup.trackside_config(unhurried).up()?;
    let tcms = Player::ready(&lab, "tcms")?;
    let mut sessions = Vec::new();
    let [mut cost, mut setup] = <[[Samples; 2]; 2]>::default();
    for _ in 0..run.scaled(ROUNDS) {
        for (index, count) in [FEW, MANY].into_iter().enumerate() {
            while sessions.len() < count {
                sessions.push(tcms.open("tcms-ground", Family::V6)?);
            }
            for session in sessions.split_off(count) {
                tcms.close(session.session_id)?;
            }
            lab.await_sessions("tcms-ground", count)?;
            let remotes = Vec::from_iter(sessions.iter().map(|session| session.destination));
            cost[index].push(packet_cost(&lab, &tcms, &remotes, run.scaled(ECHOES))?);
            setup[index].push(time_setups(&tcms, "tcms-ground", run.scaled(50))?.median());
        }
    }
    for (what, unit, figure) in [
        ("processor time a packet", "µs", cost),
        ("median set-up", "ms", setup),
    ] {
        let [few, many] = figure.map(|samples| samples.median());
        let more = (many / few - 1.0) * 100.0;
        report.judge(
            &format!("{MANY} sessions against {FEW}: {what}"),
            format!("**{more:+.0}%**: {many:.2} against {few:.2} {unit}"),
            "within 20%",
            more <= 20.0,
        );
    }
    Ok(())
}

/// Milliseconds from each request to its final answer.
fn time_setups(player: &Player, remote: &str, count: u32) -> Result<Samples> {
    let time = |_| {
        let start = Instant::now();
        let session = player.open(remote, Family::V6)?;
        let took = start.elapsed();
        player.close(session.session_id)?;
        // The release is not to be part of the next set-up.
        thread::sleep(Duration::from_millis(3));
        Ok(milliseconds(took))
    };
    (0..count).map(time).collect()
}

/// The gateway's microseconds for each packet, of echoes that go round all the sessions.
fn packet_cost(lab: &Lab, player: &Player, remotes: &[IpAddr], echoes: u32) -> Result<f64> {
    let socket = player.host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    let windows = echoes as usize / WINDOW;
    let before = gateway_time(lab)?;
    for window in remotes.chunks_exact(WINDOW).cycle().take(windows) {
        for remote in window {
            socket.send_to(&[0; 100], (*remote, plan::ECHO_PORTS[0]))?;
        }
        for _ in window {
            socket.recv(&mut [0; 100]).context("an echo was lost")?;
        }
    }
    let used = gateway_time(lab)? - before;
    Ok(milliseconds(used) * 1e3 / (2 * windows * WINDOW) as f64)
}
