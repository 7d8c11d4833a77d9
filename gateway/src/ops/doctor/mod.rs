//! `frmcs-gateway doctor`: the chain from the configuration to the aliases, and its first broken
//! link.

mod chain;
pub mod probe;

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::{Result, bail};

use self::{
    chain::{Finding, Link},
    probe::Probed,
};
use super::{
    overview::Overview,
    report::printable,
    socket::{self, Request},
};
use crate::config;

/// Succeeds only if every link holds.
pub fn run(file: &Path) -> Result<()> {
    let findings = match examine(file) {
        Ok((overview, probed)) => chain::walk(&overview, &probed),
        Err(error) => chain::without_gateway(
            config::load(file).map(drop).map_err(|e| e.to_string()),
            format!("{error:#}"),
        ),
    };
    // The verdict holds even if nobody reads all of this.
    let _ = write(&mut io::stdout().lock(), &findings);
    match first_broken(&findings) {
        Some((link, _)) => bail!("the first broken link is: {}", link.name()),
        None => Ok(()),
    }
}

fn examine(file: &Path) -> Result<(Overview, Probed)> {
    let path = config::control_socket(file)?;
    socket::ask::<()>(&path, &Request::Health)?;
    let probed = socket::ask(&path, &Request::Probe)?;
    Ok((socket::ask(&path, &Request::Status)?, probed))
}

fn write(out: &mut impl Write, findings: &[Finding]) -> io::Result<()> {
    for link in Link::ALL {
        let of_link = || findings.iter().filter(|finding| finding.link == link);
        let broken = of_link().any(|finding| finding.remedy.is_some());
        let shown = of_link().filter(|finding| finding.remedy.is_some() == broken);
        let mut details: Vec<&str> = Vec::new();
        for finding in shown {
            if !details.contains(&finding.detail.as_str()) {
                details.push(&finding.detail);
            }
        }
        let (verdict, text) = match (broken, details.is_empty()) {
            (true, _) => ("BROKEN", details.join("\n")),
            (false, false) => ("ok", details.join(", ")),
            (false, true) => ("-", "nothing to check".into()),
        };
        let mut head = format!("{verdict:7}{}", link.name());
        for line in text.lines() {
            writeln!(out, "{:30}{}", std::mem::take(&mut head), printable(line))?;
        }
    }
    match first_broken(findings) {
        Some((link, remedy)) => writeln!(out, "\nRemedy for {}: {remedy}", link.name()),
        None => writeln!(out, "\nAll links hold."),
    }
}

fn first_broken(findings: &[Finding]) -> Option<(Link, &'static str)> {
    let broken = (findings.iter()).filter_map(|finding| Some((finding.link, finding.remedy?)));
    broken.min_by_key(|(link, _)| *link)
}
