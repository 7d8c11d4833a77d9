//! Where log entries go: to the journal or standard error, and to the status page's recent events.

use std::{
    collections::VecDeque,
    env,
    fmt::{self, Write},
    io,
    os::unix::net::UnixDatagram,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
};

use jiff::Timestamp;
use serde::Serialize;
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
    span::{Attributes, Id},
};
use tracing_subscriber::{
    Layer, Registry,
    filter::{FilterExt, Targets, filter_fn},
    fmt::writer::BoxMakeWriter,
    layer::{Context, SubscriberExt},
    registry::LookupSpan,
    reload,
    util::SubscriberInitExt,
};

use super::{report::printable, stderr::Spool};

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";
const JOURNAL_BUFFER: usize = 8 << 20;
const RECENT_EVENTS: usize = 200;
/// In bytes. A value may be text from the network.
const LONGEST_RECENT_VALUE: usize = 512;

/// The log of this process.
#[derive(Clone)]
pub struct Log {
    level: reload::Handle<Targets, Registry>,
    recent: Recent,
    spool: Option<Arc<Spool>>,
}

/// One log entry.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Entry {
    time: Timestamp,
    level: &'static str,
    message: String,
    fields: Vec<(&'static str, String)>,
}

impl Log {
    /// Logs to the journal if systemd has connected standard error to it.
    pub fn start(level: Level) -> io::Result<Self> {
        let (output, spool) = match Journal::connect() {
            Some(journal) => (Layer::<Registry>::boxed(journal), None),
            None => {
                let spool = Spool::for_stderr()?;
                let writer = match spool.clone() {
                    Some(spool) => BoxMakeWriter::new(spool),
                    None => BoxMakeWriter::new(io::stderr),
                };
                let lines = tracing_subscriber::fmt::layer()
                    .with_writer(writer)
                    // It would report a full disk by `eprintln!`, which then panics.
                    .log_internal_errors(false)
                    .with_target(false);
                (lines.boxed(), spool)
            }
        };
        let (filter, level) = reload::Layer::new(own_crates(level));
        // A warning needs the name of its radio also when INFO is not logged.
        let is_span = filter_fn(|metadata| metadata.is_span());
        let spans = FilterExt::<Registry>::and(own_crates(Level::INFO), is_span);
        let recent = Recent::default();
        tracing_subscriber::registry()
            .with(output.with_filter(filter.or(spans)))
            .with(recent.clone().with_filter(own_crates(Level::INFO)))
            .init();
        Ok(Self {
            level,
            recent,
            spool,
        })
    }

    /// Gives the last entries a moment to get out before the process ends.
    pub fn finish(&self) {
        if let Some(spool) = &self.spool {
            spool.drain();
        }
    }

    pub fn set_level(&self, level: Level) {
        // It fails only without a subscriber, and ours lasts as long as the process.
        let _ = self.level.reload(own_crates(level));
    }

    /// The latest entries from INFO up, whatever the level, newest first.
    pub fn recent(&self) -> Vec<Entry> {
        let entries = self.recent.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.iter().cloned().collect()
    }
}

/// Only our own crates are heard: a library may log whole messages, with their secrets.
fn own_crates(level: Level) -> Targets {
    Targets::new().with_targets([("frmcs_gateway", level), ("mcx_client", level)])
}

trait Spans: Subscriber + for<'a> LookupSpan<'a> {}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Spans for S {}

impl Entry {
    fn of<S: Spans>(event: &Event<'_>, context: &Context<'_, S>) -> Self {
        let mut entry = Self {
            time: super::alarms::clock(),
            level: event.metadata().level().as_str(),
            ..Self::default()
        };
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(own) = span.extensions().get::<Self>() {
                entry.fields.extend(own.fields.iter().cloned());
            }
        }
        event.record(&mut entry);
        entry
    }
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.to_owned(),
            name => self.fields.push((name, value.to_owned())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[derive(Clone, Default)]
struct Recent(Arc<Mutex<VecDeque<Entry>>>);

impl<S: Spans> Layer<S> for Recent {
    /// Keeps the span's fields for each [`Entry`] in it, with `radio{name=…}` as `radio=…`.
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut own = Entry::default();
        attributes.record(&mut own);
        for (name, _) in own.fields.iter_mut().filter(|(name, _)| *name == "name") {
            *name = attributes.metadata().name();
        }
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(own);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut entry = Entry::of(event, &context);
        for (_, value) in &mut entry.fields {
            value.truncate(value.floor_char_boundary(LONGEST_RECENT_VALUE));
            value.shrink_to_fit();
        }
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.truncate(RECENT_EVENTS - 1);
        entries.push_front(entry);
    }
}

/// systemd's native protocol. The `tracing-journald` crate waits for a journal that has stalled,
/// and leaves the fields out of the line that `journalctl` shows.
struct Journal {
    socket: UnixDatagram,
    /// Entries that the journal has not taken since the last that it did.
    lost: AtomicU64,
}

impl Journal {
    fn connect() -> Option<Self> {
        // A child of a service inherits the variable, even if its output goes elsewhere.
        let stderr = nix::sys::stat::fstat(io::stderr()).ok()?;
        if env::var("JOURNAL_STREAM").ok()? != format!("{}:{}", stderr.st_dev, stderr.st_ino) {
            return None;
        }
        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        let _ = socket2::SockRef::from(&socket).set_send_buffer_size(JOURNAL_BUFFER);
        std::fs::exists(JOURNAL_SOCKET).ok()?.then(|| Self {
            socket,
            lost: AtomicU64::new(0),
        })
    }
}

impl<S: Spans> Layer<S> for Journal {
    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut entry = Entry::of(event, &context);
        let lost = self.lost.swap(0, Ordering::Relaxed);
        if lost > 0 {
            entry.fields.push(("entries_lost", lost.to_string()));
        }
        let mut datagram = Vec::new();
        let mut put = |name: &str, value: &str| {
            datagram.extend(name.bytes().chain([b'\n']));
            datagram.extend((value.len() as u64).to_le_bytes());
            datagram.extend(value.bytes().chain([b'\n']));
        };
        let mut line = entry.message;
        for (name, value) in &entry.fields {
            let _ = match value.contains(' ') {
                true => write!(line, " {name}={value:?}"),
                false => write!(line, " {name}={value}"),
            };
            // The prefix keeps a field such as `priority` from being taken for the journal's own.
            let name = name.to_ascii_uppercase().replace('.', "_");
            put(&format!("FRMCS_{name}"), value);
        }
        put("MESSAGE", &printable(&line));
        put("PRIORITY", syslog_priority(*event.metadata().level()));
        put("SYSLOG_IDENTIFIER", "frmcs-gateway");
        if self.socket.send_to(&datagram, JOURNAL_SOCKET).is_err() {
            self.lost.fetch_add(lost + 1, Ordering::Relaxed);
        }
    }
}

fn syslog_priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "3",
        Level::WARN => "4",
        Level::INFO => "6",
        _ => "7",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_events_are_bounded_and_only_our_own() {
        let recent = Recent::default();
        let layer = recent.clone().with_filter(own_crates(Level::INFO));
        tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
            let _radio = tracing::info_span!("radio", name = "radio0").entered();
            for number in 0..1000 {
                tracing::info!(number, long = "€".repeat(1000), "ours");
            }
            tracing::debug!("too fine");
            tracing::error!(target: "hyper", "a library's");
        });
        let entries = recent.0.lock().unwrap();
        assert_eq!(entries.len(), RECENT_EVENTS);
        let newest = [
            ("radio", "radio0".into()),
            ("number", "999".into()),
            ("long", "€".repeat(170)),
        ];
        assert_eq!(entries[0].fields, newest);
    }
}
