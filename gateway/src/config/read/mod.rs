//! From the document to the model: a file for each table, with the checks that belong to it.

mod api;
mod applications;
mod categories;
mod domains;
mod lan;
mod radios;
mod rules;
mod settings;
mod users;

use std::{collections::BTreeMap, path::PathBuf};

use tracing::Level;

use super::{
    Config, DomainName, Role,
    document::{Table, Value},
    values::Unique,
};

/// The newest format that this release reads.
const VERSION: i64 = 1;

pub(super) const TOP_LEVEL_KEYS: &[&str] = &[
    "version",
    "role",
    "home-domain",
    "state-dir",
    "control-socket",
    "log-level",
];

const TABLES: &[&str] = &[
    "api",
    "ops",
    "lan",
    "domains",
    "radios",
    "categories",
    "applications",
    "gsmr-numbers",
    "location",
    "timers",
    "limits",
];

const ROLES: &[(&str, Role)] = &[("onboard", Role::Onboard), ("trackside", Role::Trackside)];

const LOG_LEVELS: &[(&str, Level)] = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
];

const TRACKSIDE: &str = "when role is \"trackside\"";

/// The `[kind.NAME]` tables of one kind, in the file's order.
type Named<'a> = Vec<(&'a str, Value<'a>)>;

/// What no two parts of the gateway can share.
#[derive(Default)]
struct Devices {
    interfaces: Unique<String>,
    ports: Unique<PathBuf>,
}

pub(super) fn config(root: &Value<'_>) -> Option<Config> {
    let is_empty = root.entries()?.is_empty();
    let remedy = "write a first one with `frmcs-gateway init DIR`";
    root.ensure(!is_empty, "the file has no settings", remedy)?;
    check_version(root)?;
    let root = root.table(&[TOP_LEVEL_KEYS, TABLES].concat())?;
    let role = root.or("role", Role::Onboard, |it| it.choice(ROLES));
    let state_dir = root.or("state-dir", "/var/lib/frmcs-gateway".into(), Value::path);
    let control_socket = control_socket(&root.at);
    let log_level = root.or("log-level", Level::INFO, |it| it.choice(LOG_LEVELS));

    let mut devices = Devices::default();
    let lan = root.required("lan", "[lan]", |it| lan::read(it, &mut devices));
    let api = root.required("api", "[api]", |it| api::read(it, lan.as_ref()));
    let ops = api::ops(&root, api.as_ref());
    let radio_tables = named(&root, "radios", "[radios.radio0]");
    let radios = radios::read(&radio_tables, role, &mut devices);
    let location = settings::location(&root, role, &mut devices);
    let domain_tables = named(&root, "domains", "[domains.home]");
    let domains = domains::read(&domain_tables, role, radios.as_ref(), location.as_ref());
    let home_domain = home_domain(&root, &names(&domain_tables));
    let categories = categories::read(&root, &names(&radio_tables));
    let gsmr_numbers = root.or("gsmr-numbers", Vec::new(), |it| it.list(rules::gsmr_number));

    let scope = applications::Scope {
        role,
        lan: lan.as_ref(),
        domain_names: &names(&domain_tables),
        domains: domains.as_ref(),
        home_domain: home_domain.as_ref(),
        categories: &categories,
        gsmr_numbers: gsmr_numbers.as_deref(),
    };
    let application_tables = named(&root, "applications", "[applications.etcs]");
    let applications = applications::read(&application_tables, &scope);
    let timers = root.optional("timers", settings::timers);
    let limits = settings::limits(&root, role.unwrap_or(Role::Onboard));

    Some(Config {
        role: role?,
        home_domain: home_domain?,
        state_dir: state_dir?,
        control_socket: control_socket?,
        log_level: log_level?,
        api: api?,
        ops,
        lan: lan?,
        domains: domains?,
        radios: radios?,
        categories,
        applications: applications?,
        gsmr_numbers: gsmr_numbers?,
        location: location?,
        timers: timers.unwrap_or_default(),
        limits,
    })
}

pub(super) fn control_socket(root: &Value<'_>) -> Option<PathBuf> {
    match root.get("control-socket") {
        Some(value) => value.path(),
        None => Some("/run/frmcs-gateway/control.sock".into()),
    }
}

/// Stops at a newer format, whose other errors would mean nothing.
fn check_version(root: &Value<'_>) -> Option<()> {
    let Some(value) = root.get("version") else {
        return Some(());
    };
    if let Some(version) = value.as_i64().filter(|version| *version > VERSION) {
        return value.fail(
            format!("the file has format version {version}; this release reads up to {VERSION}"),
            "install a newer frmcs-gateway, or use a file written for this one",
        );
    }
    value.integer(1..=VERSION);
    Some(())
}

fn home_domain(root: &Table<'_>, domains: &[&str]) -> Option<DomainName> {
    match domains {
        _ if root.has("home-domain") => {}
        [] => return None,
        [only] => return Some((*only).into()),
        _ if domains.contains(&"home") => return Some("home".into()),
        [first, ..] => {
            let why = "there are several domains and none is called home";
            root.require("home-domain", &format!("\"{first}\""), why);
        }
    }
    root.optional("home-domain", |it| it.reference("domains", domains))
}

/// Empty only if that has been reported.
fn named<'a>(root: &Table<'a>, kind: &str, example: &str) -> Named<'a> {
    let tables = root.required(kind, example, |value| {
        let tables = value.named()?;
        let remedy = format!("add a table such as {example}");
        value.ensure(!tables.is_empty(), "it is empty", remedy)?;
        Some(tables)
    });
    tables.unwrap_or_default()
}

fn names<'a>(tables: &Named<'a>) -> Vec<&'a str> {
    tables.iter().map(|(name, _)| *name).collect()
}

/// Reads every table, also those after one that fails.
fn read_each<'a, N: From<&'a str> + Ord, T>(
    tables: &Named<'a>,
    mut read: impl FnMut(usize, &'a str, &Value<'a>) -> Option<T>,
) -> Option<BTreeMap<N, T>> {
    let results: Vec<_> = (tables.iter().enumerate())
        .map(|(index, (name, value))| Some((N::from(name), read(index, name, value)?)))
        .collect();
    let all: Option<_> = results.into_iter().collect();
    all.filter(|_| !tables.is_empty())
}

/// Reports the first table past the limit.
fn limit_count(tables: &Named<'_>, most: usize, kind: &str) -> Option<()> {
    match tables.get(most) {
        Some((_, value)) => value.fail(format!("the limit is {most} {kind}"), "remove some"),
        None => Some(()),
    }
}
