//! A recording as text for a person.

use std::io::{Result, Write};

use jiff::Timestamp;

use crate::{
    ops::report::printable,
    recorder::{Entry, Kind, Recording, Session},
};

pub fn list(out: &mut impl Write, sessions: &[Session]) -> Result<()> {
    if sessions.is_empty() {
        return writeln!(out, "There has been no session since the gateway started.");
    }
    for session in sessions {
        let (id, began) = (session.id.to_string(), session.began.strftime("%F %T"));
        writeln!(out, "{id:.8}  {began}  {}", describe(session))?;
    }
    Ok(())
}

pub fn story(out: &mut impl Write, recording: &Recording, full: bool) -> Result<()> {
    for session in &recording.sessions {
        writeln!(out, "Session {}\n{}", session.id, describe(session))?;
        if session.forgotten > 0 {
            let count = session.forgotten;
            writeln!(out, "{count} of its entries are no longer kept.")?;
        }
    }
    writeln!(out)?;
    ladder(out, &recording.entries, full)
}

/// Applications are to the left of the gateway's line, and the network and the radios to its right.
pub fn ladder(out: &mut impl Write, entries: &[(Timestamp, Entry)], full: bool) -> Result<()> {
    let Some((start, _)) = entries.first() else {
        return writeln!(out, "Nothing is recorded.");
    };
    let width = |left: bool| {
        let side = (entries.iter()).filter(|(_, entry)| (entry.kind == Kind::Obapp) == left);
        let widths = side.map(|(_, entry)| entry.party.chars().count());
        widths.max().unwrap_or(0)
    };
    let (left, right) = (width(true), width(false));
    let day = start.strftime("%F").to_string();
    writeln!(out, "{day} UTC {:>7} {:left$}  gateway", "+s", "")?;
    for (time, entry) in entries {
        let party = entry.party.as_str();
        let (application, arrow, network) = match (entry.kind, entry.sent) {
            (Kind::Note, _) => ("", "   *   ", ""),
            (Kind::Obapp, false) => (party, "-->|   ", ""),
            (Kind::Obapp, true) => (party, "<--|   ", ""),
            (_, true) => ("", "   |-->", party),
            (_, false) => ("", "   |<--", party),
        };
        let line = format!(
            "{} {:9.3}  {application:>left$} {arrow} {network:right$}  {:5} {}",
            time.strftime("%T%.3f"),
            time.duration_since(*start).as_secs_f64(),
            entry.kind.name(),
            entry.summary
        );
        writeln!(out, "{}", printable(&line))?;
        if full {
            let mut lines = entry.text.lines();
            lines.try_for_each(|line| writeln!(out, "    {}", printable(line)))?;
        }
    }
    Ok(())
}

fn describe(session: &Session) -> String {
    let direction = if session.outgoing { "to" } else { "from" };
    let state = (session.end.as_ref()).map_or("not ended".into(), |why| format!("ended: {why}"));
    let (application, remote) = (&session.application, &session.remote);
    printable(&format!("{application} {direction} {remote}, {state}"))
}
