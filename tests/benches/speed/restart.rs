//! How soon an application can bind again after the gateway has been killed.

use std::time::Instant;

use anyhow::Result;
use frmcs_tests::{Application, Family, GATEWAY, Lab, Player, wait};

use crate::Run;
use crate::report::{Report, Samples, milliseconds};

const KILLS: u32 = 16;

/// From before the SIGKILL of a gateway that carries a session, to an open event stream.
pub fn measure(run: &Run, report: &mut Report) -> Result<()> {
    let lab = Lab::up()?;
    let mut etcs = Player::ready(&lab, "etcs")?;
    let mut times = Samples::default();
    for _ in 0..run.scaled(KILLS) {
        etcs.open("rbc-a", Family::V6)?;
        let start = Instant::now();
        lab.restart(GATEWAY)?;
        etcs = wait::until("ETCS to bind again", || {
            Ok(Application::new(&lab, "etcs")?.bind().ok())
        })?;
        times.push(milliseconds(start.elapsed()));
        etcs.await_availability(true)?;
    }
    let (median, longest) = (times.median(), times.max());
    report.judge(
        "SIGKILL and restart to an application bound again",
        format!("**{median:.0} ms**, longest {longest:.0} ms"),
        "at most 2 s",
        longest <= 2000.0,
    );
    Ok(())
}
