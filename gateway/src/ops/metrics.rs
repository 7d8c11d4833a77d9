//! The overview for Prometheus. It is worked out at each scrape, so nothing is counted in between.
//!
//! A label's value is a name from the configuration or a word of our own, never the network's.

use std::{collections::BTreeMap, fmt};

use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};
use tokio::runtime::Handle;

use super::{alarms::AlarmKind, overview::Overview};
use crate::control::{RadioView, SessionState, Status};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

struct Metrics(Registry);

pub fn render(overview: &Overview) -> Result<String, fmt::Error> {
    let mut metrics = Metrics(Registry::with_prefix("frmcs"));
    metrics.gateway(overview);
    metrics.radios(&overview.status.radios);
    metrics.applications(overview);
    metrics.traffic(&overview.status);
    let mut page = String::new();
    text::encode(&mut page, &metrics.0)?;
    Ok(page)
}

impl Metrics {
    fn gateway(&mut self, overview: &Overview) {
        let status = &overview.status;
        let version = [(label("version", &overview.version), 1)];
        self.gauge("build_info", "The release", version);
        let uptime = [(Labels::new(), overview.uptime_seconds as i64)];
        self.gauge("uptime_seconds", "Time since the start", uptime);
        let tasks = Handle::try_current().map_or(0, |runtime| runtime.metrics().num_alive_tasks());
        let tasks = [(Labels::new(), tasks as i64)];
        self.gauge("tasks", "Signalling tasks that are alive", tasks);
        let ready = [(Labels::new(), status.ready.into())];
        self.gauge("ready", "Every radio is up and every client ready", ready);
        let moving = [(Labels::new(), status.target_domain.is_some().into())];
        self.gauge("in_transition", "A change of domain is under way", moving);
        let serving = overview.domains.iter().map(|domain| {
            let serves = domain.name == status.serving_domain;
            (label("domain", &domain.name), serves.into())
        });
        self.gauge("domain_serving", "The domain is the serving one", serving);

        let kinds = AlarmKind::ALL.map(|(_, name)| (label("kind", name), 0));
        let raised = (overview.alarms.iter()).map(|alarm| (label("kind", alarm.kind.as_str()), 1));
        self.gauge(
            "alarms",
            "Alarms that stand",
            kinds.into_iter().chain(raised),
        );
        let mut ends = BTreeMap::new();
        for certificate in &overview.certificates {
            let end = ends
                .entry(label("setting", &certificate.setting))
                .or_insert(i64::MAX);
            *end = certificate.not_after.as_second().min(*end);
        }
        let help = "When the first certificate or revocation list of a setting expires";
        self.gauge("certificate_expiry_timestamp_seconds", help, ends);
        let reloads = [
            (label("outcome", "applied"), overview.reloads.applied),
            (label("outcome", "refused"), overview.reloads.refused),
        ];
        self.counter("reloads", "Reloads of the configuration", reloads);
    }

    fn radios(&mut self, radios: &[RadioView]) {
        let mut each = |name, help, read: fn(&RadioView) -> Option<i16>| {
            let sample = |it: &RadioView| Some((label("radio", &it.name), read(it)?.into()));
            self.gauge(name, help, radios.iter().filter_map(sample));
        };
        each("radio_up", "The radio carries traffic", |it| {
            Some(it.up.into())
        });
        each("radio_rsrp_dbm", "The serving cell's power", |it| {
            it.rsrp_dbm
        });
        each("radio_rsrq_db", "The serving cell's quality", |it| {
            it.rsrq_db
        });
        each("radio_sinr_db", "Signal to interference and noise", |it| {
            it.sinr_db
        });
    }

    fn applications(&mut self, overview: &Overview) {
        let status = &overview.status;
        let own = |name: &dyn fmt::Display| label("application", name);
        let with_state =
            |name: &dyn fmt::Display, state| [own(name), label("state", state)].concat();
        let configured = || overview.applications.iter().map(|app| &app.name);

        let bound =
            (status.bindings.iter()).map(|it| (own(&it.application), it.stream_open.into()));
        let bound = configured().map(|name| (own(name), 0)).chain(bound);
        self.gauge(
            "application_bound",
            "The application has its event stream open",
            bound,
        );
        let clients = status.clients.iter().map(|client| {
            let labels = [own(&client.application), label("domain", &client.domain)];
            (labels.concat(), client.ready.into())
        });
        self.gauge(
            "clients_ready",
            "MCData clients that are registered",
            clients,
        );
        let aliases = status.clients.iter().map(|client| {
            let states = client.aliases.values();
            let active = states.filter(|state| **state == obapp_api::AliasState::Active);
            (own(&client.application), active.count() as i64)
        });
        self.gauge(
            "aliases_active",
            "Functional aliases that are held",
            aliases,
        );
        let none = configured()
            .flat_map(|name| SessionState::ALL.map(|state| (with_state(name, state.as_str()), 0)));
        let sessions = (status.sessions.iter())
            .map(|session| (with_state(&session.application, session.state.as_str()), 1));
        self.gauge("sessions", "Sessions", none.chain(sessions));
    }

    fn traffic(&mut self, status: &Status) {
        let total = status.counters.traffic;
        let both = |sent, received| {
            [
                (label("direction", "sent"), sent),
                (label("direction", "received"), received),
            ]
        };
        let packets = both(total.sent_packets, total.received_packets);
        self.counter(
            "packets",
            "Applications' packets through the tunnels",
            packets,
        );
        let bytes = both(total.sent_bytes, total.received_bytes);
        self.counter("traffic_bytes", "The size of those packets", bytes);
        let dropped = (status.counters.dropped.iter())
            .map(|(reason, count)| (label("reason", reason.as_str()), *count));
        self.counter("dropped_packets", "Packets that were not carried", dropped);
    }

    /// Samples with the same labels add up.
    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, i64)>) {
        let family = Family::<Labels, Gauge>::default();
        for (labels, value) in samples {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn counter(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in samples {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}

fn label(name: &'static str, value: impl fmt::Display) -> Labels {
    vec![(name, value.to_string())]
}
