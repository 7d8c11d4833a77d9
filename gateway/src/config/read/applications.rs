//! `[applications.NAME]`

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Duration,
};

use mcx_client::McId;
use obapp_api::StaticId;

use super::{Named, TRACKSIDE, lan, limit_count, read_each, rules, users};
use crate::{
    config::{
        AppName, AppType, Application, Category, Coupling, Domain, DomainName, Lan, Link, Network,
        Open, Permission, Role, User,
        document::{Table, Value},
        values::{Unique, is_word},
    },
    naming::{self, GsmrRule, Remote, RemoteRule},
};

const MOST_APPLICATIONS: usize = 256;
const IDLE: Duration = Duration::from_secs(60);

const COMMON_KEYS: &[&str] = &[
    "static-id",
    "category",
    "coupling",
    "type",
    "domains",
    "certificate-name",
    "addresses",
    "may",
    "links",
    "network",
];

/// Those that concern the MC clients which the gateway runs for an application.
const CLIENT_KEYS: &[&str] = &["users", "aliases", "allowed-aliases", "remotes", "access"];

const COUPLINGS: &[(&str, Coupling)] = &[
    ("loose", Coupling::Loose),
    ("tight", Coupling::Tight),
    ("super-loose", Coupling::SuperLoose),
];

const TYPES: &[(&str, AppType)] = &[("I", AppType::I), ("II", AppType::II), ("IV", AppType::IV)];

const PERMISSIONS: &[(&str, Permission)] = &[
    ("transition", Permission::Transition),
    ("set-train-data", Permission::SetTrainData),
    ("log-in", Permission::LogIn),
];

/// The rest of the file. What is in error is `None` or empty, and nothing is checked against it.
pub(super) struct Scope<'a> {
    pub role: Option<Role>,
    pub lan: Option<&'a Lan>,
    pub domain_names: &'a [&'a str],
    pub domains: Option<&'a BTreeMap<DomainName, Domain>>,
    pub home_domain: Option<&'a DomainName>,
    pub categories: &'a BTreeMap<String, Category>,
    pub gsmr_numbers: Option<&'a [GsmrRule]>,
}

#[derive(Default)]
struct Taken {
    static_ids: Unique<StaticId>,
    users: Unique<(McId, DomainName)>,
    links: Unique<(IpAddr, IpAddr)>,
}

pub(super) fn read(
    tables: &Named<'_>,
    scope: &Scope<'_>,
) -> Option<BTreeMap<AppName, Application>> {
    limit_count(tables, MOST_APPLICATIONS, "applications")?;
    let mut taken = Taken::default();
    read_each(tables, |_, name, value| {
        let table = value.table(&[COMMON_KEYS, CLIENT_KEYS].concat())?;
        application(name, &table, scope, &mut taken)
    })
}

impl Scope<'_> {
    pub(super) fn resolve(
        &self,
        rules: &[RemoteRule],
        remote_id: &str,
    ) -> Option<Result<Remote, naming::Invalid>> {
        let numbers = self.gsmr_numbers?;
        Some(naming::resolve(rules, numbers, remote_id, "domain.invalid"))
    }
}

fn application(
    name: &str,
    table: &Table<'_>,
    scope: &Scope<'_>,
    taken: &mut Taken,
) -> Option<Application> {
    let coupling = table.or("coupling", Coupling::Loose, |it| it.choice(COUPLINGS));
    if let Some((coupling, role)) = coupling.zip(scope.role) {
        check_keys(table, coupling, role, scope);
    }
    let static_id = static_id(name, table, &mut taken.static_ids);
    let category = table.required("category", "\"etcs\"", |it| category(it, scope));
    let certificate_name = table.optional("certificate-name", certificate_name);
    let addresses = table.or("addresses", Vec::new(), |it| {
        it.filled_list(|it| lan::host(it, scope.lan))
    });
    let users = table.or("users", Vec::new(), |it| {
        it.filled_list(|it| users::user(it, scope, &mut taken.users))
    });
    let mut earlier = rules::Earlier::default();
    let remotes = table.or("remotes", Vec::new(), |it| {
        it.list(|it| rules::remote(it, scope, &mut earlier))
    });
    let links = table.list("links", |value| {
        let link = link(value, scope, addresses.as_deref(), remotes.as_deref())?;
        let remedy = "give each of a device's remotes an address of its own";
        taken
            .links
            .claim((link.local, link.address), value, remedy)?;
        Some(link)
    });
    let kind = kind(table, scope, category.as_deref());
    let domains = domains(table, scope, kind, users.as_deref());
    let may = table.list("may", |it| permission(it, scope.role, coupling));
    Some(Application {
        name: name.into(),
        aliases: table.list("aliases", |it| it.parse("train.{train-number}")),
        allowed_aliases: table.list("allowed-aliases", |it| it.parse("test.*")),
        access: table.list("access", rules::access),
        network: table.optional("network", network),
        may: may.into_iter().collect(),
        certificate_name,
        links,
        static_id: static_id?,
        category: category?,
        coupling: coupling?,
        kind: kind?,
        domains: domains?,
        addresses: addresses?,
        users: users?,
        remotes: remotes?,
    })
}

/// Which keys this sort of application needs, and which mean nothing to it.
fn check_keys(table: &Table<'_>, coupling: Coupling, role: Role, scope: &Scope<'_>) {
    match (coupling, role) {
        (Coupling::SuperLoose, Role::Onboard) => {
            let example = "[{ remote = \"tcms-ground\", address = \"10.200.0.1\" }]";
            table.require(
                "links",
                example,
                "a super-loose device cannot ask for a session",
            );
            table.refuse(&["network"], "when role is \"onboard\"");
        }
        (Coupling::SuperLoose, Role::Trackside) => table.refuse(&["links"], TRACKSIDE),
        _ => table.refuse(&["links", "network"], "unless coupling is \"super-loose\""),
    }
    if coupling == Coupling::SuperLoose {
        let situation = "for a super-loose application, which does not use the API";
        table.refuse(&["certificate-name", "may"], situation);
    } else {
        table.require("certificate-name", "\"etcs.train.example\"", "");
    }
    if !table.has("network") {
        table.require("addresses", "[\"fd00:1::10\"]", "");
    }
    if coupling != Coupling::Tight {
        return table.require("users", users::EXAMPLE, "");
    }
    let situation = "for a tight-coupled application, which has its own MC client";
    table.refuse(CLIENT_KEYS, situation);
    let unreachable = |all: &BTreeMap<_, Domain>| all.values().all(|it| it.networks.is_empty());
    if scope.domains.is_some_and(unreachable) {
        let remedy = "add networks = [\"fd00:10::/48\"] to the domains that it uses";
        table
            .at
            .report("a tight-coupled application could reach nothing", remedy);
    }
}

fn static_id(name: &str, table: &Table<'_>, taken: &mut Unique<StaticId>) -> Option<StaticId> {
    let id = table.or("static-id", StaticId::lossy(name), |it| it.parse("etcs-1"))?;
    let at = table.at.get("static-id").unwrap_or(table.at.clone());
    taken.claim(
        id.clone(),
        &at,
        "give each application a static-id of its own",
    )?;
    Some(id)
}

fn category(value: &Value<'_>, scope: &Scope<'_>) -> Option<String> {
    let name = value.text()?.to_ascii_lowercase();
    let known: Vec<_> = scope.categories.keys().map(String::as_str).collect();
    value.refers_to(&name, "categories", &known)
}

fn certificate_name(value: &Value<'_>) -> Option<String> {
    let what = "a DNS name or URI, as in a subject alternative name";
    value.convert(what, "etcs.train.example", |text| {
        let is_uri = text.contains(':') && text.bytes().all(|byte| byte.is_ascii_graphic());
        // How openssl prints a name is not part of it.
        let labelled = text.starts_with("DNS:") || text.starts_with("URI:");
        let valid = (is_uri || is_word(text, "-_.")) && text.parse::<IpAddr>().is_err();
        (valid && !labelled).then(|| text.to_owned())
    })
}

fn permission(
    value: &Value<'_>,
    role: Option<Role>,
    coupling: Option<Coupling>,
) -> Option<Permission> {
    match value.choice(PERMISSIONS)? {
        Permission::Transition if role == Some(Role::Trackside) => {
            value.fail("a trackside gateway crosses no border", "remove it")
        }
        Permission::LogIn if coupling == Some(Coupling::Tight) => {
            value.fail("a tight-coupled application logs in by itself", "remove it")
        }
        permission => Some(permission),
    }
}

fn kind(table: &Table<'_>, scope: &Scope<'_>, category: Option<&str>) -> Option<AppType> {
    if scope.role? == Role::Trackside {
        table.refuse(&["type", "domains"], TRACKSIDE);
        return Some(AppType::IV);
    }
    match category {
        _ if table.has("type") => table.optional("type", |it| it.choice(TYPES)),
        Some("etcs" | "ato") => Some(AppType::I),
        Some(_) => Some(AppType::IV),
        None => None,
    }
}

fn domains(
    table: &Table<'_>,
    scope: &Scope<'_>,
    kind: Option<AppType>,
    users: Option<&[User]>,
) -> Option<Vec<DomainName>> {
    let homes = users.map(|users| users.iter().map(|user| user.domain.clone()));
    if scope.role? == Role::Trackside {
        return Some(homes?.collect::<BTreeSet<_>>().into_iter().collect());
    }
    if kind? != AppType::II {
        table.refuse(&["domains"], "unless type is \"II\"");
    }
    match kind? {
        AppType::II => {
            table.require(
                "domains",
                "[\"home\"]",
                "type II is registered only in those",
            );
            let domain = |value: &Value<'_>| value.reference("domains", scope.domain_names);
            table.optional("domains", |it| it.filled_list(domain))
        }
        AppType::IV => Some(vec![homes?.next().or(scope.home_domain.cloned())?]),
        AppType::I => {
            if scope.domain_names.len() > 1 && users?.len() == 1 {
                // FIS 3.4.3.1.4
                table.at.get("users")?.report(
                    "type I needs two users: one registers across the border while the other \
                     still carries sessions",
                    "add a second user, or set type = \"IV\" to stay with the home domain",
                );
            }
            Some(scope.domain_names.iter().map(|it| (*it).into()).collect())
        }
    }
}

fn link(
    value: &Value<'_>,
    scope: &Scope<'_>,
    devices: Option<&[IpAddr]>,
    remotes: Option<&[RemoteRule]>,
) -> Option<Link> {
    let table = value.table(&["remote", "address", "local", "open", "idle"])?;
    let remote = table.required("remote", "\"tcms-ground\"", |value| {
        let id = value.text()?;
        match scope.resolve(remotes?, id)? {
            Ok(remote) if remote.networks.is_empty() => Some(id.to_owned()),
            Ok(_) => value.fail(
                "a link leads to one host",
                "use a remote without `networks`",
            ),
            Err(why) => value.fail(why, "add a rule for it to this application's `remotes`"),
        }
    });
    let address = table.required("address", "\"10.200.0.1\"", |value| {
        let address = lan::host(value, scope.lan)?;
        value.ensure(
            !scope
                .lan?
                .addresses
                .iter()
                .any(|own| own.contains(&address))
                && !devices?.contains(&address),
            "it lies on the LAN, so the device would not send it to the gateway",
            "use an address outside the LAN's prefixes",
        )?;
        Some(address)
    });
    let local = table.or("local", None, |it| it.address().map(Some));
    let idle = table.optional("idle", |it| {
        it.duration(Duration::from_secs(1)..=Duration::from_secs(86_400))
    });
    let idle = idle.unwrap_or(IDLE);
    let on_demand = Open::OnDemand { idle };
    let choices = [("on-demand", on_demand), ("always", Open::Always)];
    let open = table.or("open", on_demand, |it| it.choice(&choices))?;
    if open == Open::Always {
        table.refuse(&["idle"], "for a link that is always open");
    }
    let local = link_device(value, devices?, address?, local?);
    Some(Link {
        remote: remote?,
        address: address?,
        local: local?,
        open,
    })
}

fn link_device(
    link: &Value<'_>,
    devices: &[IpAddr],
    address: IpAddr,
    named: Option<IpAddr>,
) -> Option<IpAddr> {
    let mut fitting = devices.iter().filter(|device| {
        device.is_ipv6() == address.is_ipv6() && named.is_none_or(|named| named == **device)
    });
    match (fitting.next(), fitting.next()) {
        (Some(device), None) => Some(*device),
        (Some(_), Some(_)) => link.fail(
            "several of the application's addresses could be its local end",
            "choose one with `local`",
        ),
        (None, _) => link.fail(
            "its local end must be one of the application's addresses, of the IP version of `address`",
            "correct `local` or `address`, or add the device to `addresses`",
        ),
    }
}

fn network(value: &Value<'_>) -> Option<Network> {
    let table = value.table(&["prefixes", "dns"])?;
    let prefixes = table.required("prefixes", "[\"fd00:99::/64\"]", |it| {
        it.filled_list(Value::prefix)
    });
    let server = |value: &Value<'_>| {
        let address = value.address()?;
        let inside = prefixes.as_ref()?.iter().any(|it| it.contains(&address));
        value.ensure(
            inside,
            "no train could reach it",
            "add its network to `prefixes`",
        )?;
        Some(address)
    };
    // FIS 2.1.3.1.14
    let dns = table.required("dns", "[\"fd00:99::53\"]", |it| it.filled_list(server));
    Some(Network {
        prefixes: prefixes?,
        dns: dns?,
    })
}
