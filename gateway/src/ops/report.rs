//! The status as text for a person.

use std::fmt::{self, Display, Formatter};

use super::overview::Overview;
use crate::{
    control::{BindingView, ClientView, RadioView, SessionView},
    naming::TrainField,
    user_plane::Traffic,
};

pub struct Report<'a>(pub &'a Overview);

/// One line of a table, and what is said under it.
struct Row {
    cells: Vec<String>,
    notes: Vec<String>,
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let status = &self.0.status;
        let ready = if status.ready { "Ready" } else { "Not ready" };
        write!(f, "{ready}. Serving domain: {}", status.serving_domain)?;
        if let Some(target) = &status.target_domain {
            write!(f, ", in transition to {target}")?;
        }
        writeln!(f)?;
        for field in TrainField::ALL {
            if let Some(value) = status.train_data.get(field) {
                writeln!(f, "{field}: {value}")?;
            }
        }
        let alarms = self.0.alarms.iter().map(|alarm| Row {
            cells: vec![
                alarm.kind.as_str().into(),
                alarm.subject.clone(),
                format!("since {:.0}", alarm.since),
            ],
            notes: alarm.detail.lines().map(Into::into).collect(),
        });
        table(f, "Alarms", alarms)?;
        table(f, "Radios", status.radios.iter().map(radio))?;
        table(f, "Clients", status.clients.iter().map(client))?;
        table(f, "Bindings", status.bindings.iter().map(binding))?;
        table(f, "Sessions", status.sessions.iter().map(session))?;
        if let Some(location) = &status.location {
            let (fixes, malformed) = (location.fixes, location.malformed);
            let cells = vec![
                format!("{fixes} fixes"),
                format!("{malformed} malformed lines"),
            ];
            let notes = location.problem.iter().cloned().collect();
            table(f, "Location", [Row { cells, notes }].into_iter())?;
        }
        writeln!(f, "\nCounters\n  {}", traffic(&status.counters.traffic))?;
        for (reason, count) in &status.counters.dropped {
            writeln!(f, "  dropped, {}: {count}", reason.as_str())?;
        }
        Ok(())
    }
}

fn radio(radio: &RadioView) -> Row {
    let addresses: Vec<_> = radio.addresses.iter().map(ToString::to_string).collect();
    let cell = radio
        .cell
        .as_ref()
        .map(|cell| format!("cell {cell} {}", radio.signal));
    Row {
        cells: vec![
            radio.name.to_string(),
            if radio.up { "up" } else { "down" }.into(),
            shown(&radio.plmn),
            shown(&radio.domain),
            addresses.join(" "),
            radio
                .mtu
                .map(|mtu| format!("MTU {mtu}"))
                .unwrap_or_default(),
        ],
        notes: cell.into_iter().chain(why(&radio.problem)).collect(),
    }
}

fn client(client: &ClientView) -> Row {
    let aliases = (client.aliases.iter()).map(|(alias, state)| format!("alias {alias}: {state}"));
    Row {
        cells: vec![
            client.application.to_string(),
            if client.ready { "ready" } else { "not ready" }.into(),
            client.mc_id.clone(),
            client.domain.to_string(),
            shown(&client.radio),
        ],
        notes: aliases.chain(why(&client.problem)).collect(),
    }
}

fn binding(binding: &BindingView) -> Row {
    Row {
        cells: vec![
            binding.application.to_string(),
            binding.static_id.clone(),
            if binding.stream_open {
                "stream open"
            } else {
                "stream closed"
            }
            .into(),
            if binding.available {
                "available"
            } else {
                "unavailable"
            }
            .into(),
        ],
        notes: Vec::new(),
    }
}

fn session(session: &SessionView) -> Row {
    let direction = if session.outgoing { "to" } else { "from" };
    let detail = format!("{}: {}", session.session_id, traffic(&session.traffic));
    Row {
        cells: vec![
            session.application.to_string(),
            session.state.as_str().into(),
            format!("{direction} {}", session.remote_id),
            shown(&session.destination),
            shown(&session.domain),
            shown(&session.radio),
        ],
        notes: [detail].into_iter().chain(why(&session.problem)).collect(),
    }
}

fn traffic(traffic: &Traffic) -> String {
    format!(
        "sent {} packets, {} bytes; received {} packets, {} bytes",
        traffic.sent_packets, traffic.sent_bytes, traffic.received_packets, traffic.received_bytes
    )
}

fn shown(value: &Option<impl Display>) -> String {
    value.as_ref().map_or("-".into(), ToString::to_string)
}

fn why(problem: &Option<String>) -> Option<String> {
    problem.as_ref().map(|problem| format!("why: {problem}"))
}

fn table(f: &mut Formatter<'_>, title: &str, rows: impl Iterator<Item = Row>) -> fmt::Result {
    let rows: Vec<Row> = rows.collect();
    writeln!(f, "\n{title}")?;
    if rows.is_empty() {
        return writeln!(f, "  none");
    }
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.cells.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows[0].cells.len()).map(width).collect();
    for row in &rows {
        let cells = row.cells.iter().zip(&widths);
        let line: String = cells
            .map(|(cell, width)| format!("  {cell:width$}"))
            .collect();
        writeln!(f, "{}", printable(line.trim_end()))?;
        for note in &row.notes {
            writeln!(f, "      {}", printable(note.trim_end()))?;
        }
    }
    Ok(())
}

/// Text from the network must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
