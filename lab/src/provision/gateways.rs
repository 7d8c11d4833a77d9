//! The configuration files of the real gateways.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};
use toml::Table;

use crate::directory::Directory;
use crate::options::{Options, RadioKind};
use crate::plan::{self, Addresses, App, Domain, GATEWAY, HOME, Radio, Remote, Subnet, Trackside};

/// What `ato` and `tcms` may ask for. The domains do not know `forbidden.*`.
const RUN_TIME_ALIASES: [&str; 6] = [
    "test.*",
    "exclusive.*",
    "shared.*",
    "take-over.*",
    "train.*",
    "forbidden.*",
];

pub fn write(directory: &Directory, options: &Options) -> Result<()> {
    let mut train = common(directory, options, GATEWAY, plan::TRAIN_LAN)?;
    train["home-domain"] = HOME.name.into();
    for radio in options.fitted_radios() {
        train["radios"][radio.name()] = train_radio(directory, options, radio);
    }
    for app in plan::APPS {
        train["applications"][app.name] = train_application(app);
    }
    train["location"]["nmea"] = json!(directory.run(plan::GNSS, "tty"));
    if options.borders {
        draw_borders(directory, &mut train)?;
    }
    save(directory, GATEWAY, &train, &options.gateway_config)?;

    for trackside in plan::TRACKSIDES {
        let config = trackside_gateway(directory, options, trackside)?;
        save(
            directory,
            trackside.name,
            &config,
            &options.trackside_config,
        )?;
    }
    Ok(())
}

/// Sets or removes the `uplink-rate` of one radio in the train's configuration, and tells whether
/// that changed it.
pub fn set_uplink_rate(directory: &Directory, radio: &str, rate: Option<&str>) -> Result<bool> {
    let path = directory.config(GATEWAY);
    let mut config: Table = fs::read_to_string(&path)?.parse()?;
    let radios = config.get_mut("radios");
    let Some(radio) = radios.and_then(|radios| radios.get_mut(radio)?.as_table_mut()) else {
        return Ok(false);
    };
    if radio.get("uplink-rate").and_then(toml::Value::as_str) == rate {
        return Ok(false);
    }
    match rate {
        Some(rate) => radio.insert("uplink-rate".to_owned(), rate.into()),
        None => radio.remove("uplink-rate"),
    };
    replace(&path, &config).map(|()| true)
}

/// Merges TOML over the configuration of the gateway on `host`.
pub fn patch(directory: &Directory, host: &str, patch: &str) -> Result<()> {
    let path = directory.config(host);
    let mut config: Table = fs::read_to_string(&path)?.parse()?;
    merge(&mut config, patch.parse()?);
    replace(&path, &config)
}

/// In one step, since the gateway may be reading it.
fn replace(path: &Path, config: &Table) -> Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, config.to_string())?;
    Ok(fs::rename(draft, path)?)
}

/// One area in each of the two forms: inline, and as a GeoJSON file.
fn draw_borders(directory: &Directory, train: &mut Value) -> Result<()> {
    const FILE: &str = "abroad.geojson";
    train["domains"][HOME.name]["area"] = json!(HOME.area());
    train["domains"][plan::ABROAD.name]["area"] = FILE.into();
    let polygon = json!({ "type": "Polygon", "coordinates": [plan::ABROAD.area()] });
    Ok(fs::write(directory.path().join(FILE), polygon.to_string())?)
}

fn common(directory: &Directory, options: &Options, host: &str, lan: Subnet) -> Result<Value> {
    let domains = plan::DOMAINS.map(|d| (d.name.to_owned(), domain(d, options)));
    Ok(json!({
        "state-dir": format!("state/{host}"),
        "control-socket": directory.socket(host)?,
        "log-level": options.log_level,
        "api": {
            "certificate": format!("pki/{host}.pem"),
            "key": { "file": format!("pki/{host}.key") },
            "client-ca": "pki/ca.pem",
        },
        "lan": { "interface": "lan0", "addresses": lan.router().with_lengths() },
        "domains": Map::from_iter(domains),
    }))
}

fn domain(domain: Domain, options: &Options) -> Value {
    json!({
        "plmn": domain.plmn,
        "sip-domain": domain.sip_domain,
        "pcscf": [domain.sip_host()],
        "transport": options.transport,
        "idms": domain.issuer(),
        "ca": "pki/ca.pem",
        "networks": domain.networks(),
    })
}

fn train_radio(directory: &Directory, options: &Options, radio: Radio) -> Value {
    match options.radios {
        RadioKind::At => json!({
            "kind": "at",
            "interface": radio.interface(),
            "port": directory.run(&radio.name(), "tty"),
            "dnn": "frmcs",
            "ip-type": options.ip_type,
        }),
        RadioKind::Fixed => {
            let usable = |addresses: Addresses| -> Vec<_> {
                let families = options.ip_type.families().iter();
                families.map(|&family| addresses.of(family)).collect()
            };
            json!({
                "kind": "fixed",
                "interface": radio.interface(),
                "gateways": usable(radio.pool(HOME).router()),
                "dns": usable(HOME.server()),
            })
        }
    }
}

fn train_application(app: App) -> Value {
    let by_id = |remote: Remote| {
        let mcdata_id = format!("sip:{}@{}", remote.name, HOME.sip_domain);
        json!({ "id": remote.name, "mcdata-id": mcdata_id })
    };
    let mut pki = by_id(plan::PKI);
    pki["networks"] = json!(plan::PKI_NETWORK.prefixes());
    let ground = by_id(plan::TCMS_GROUND);
    let test_alias = json!({ "id": "test.*", "alias": "{id}" });

    let particular = match app.name {
        "etcs" => json!({ "type": "I", "aliases": [plan::ETCS_ALIAS], "remotes": [pki] }),
        "ato" => json!({
            "type": "I",
            "aliases": [plan::ATO_ALIAS],
            "allowed-aliases": RUN_TIME_ALIASES,
            "may": ["transition"],
            "remotes": [pki, test_alias],
        }),
        "tcms" => json!({
            "type": "IV",
            "allowed-aliases": RUN_TIME_ALIASES,
            "may": ["set-train-data", "log-in"],
            "remotes": [ground, pki, test_alias],
        }),
        "legacy" => json!({
            "coupling": "super-loose",
            "remotes": [ground],
            "links": plan::LEGACY_REMOTE.both().map(|address| json!({
                "remote": plan::TCMS_GROUND.name,
                "address": address,
                "open": "on-demand",
            })),
        }),
        _ => json!({ "coupling": "tight" }),
    };
    let users = app.users.iter().map(|name| user(name, HOME)).collect();
    application(app.name, app.category, app.addresses, users, particular)
}

fn trackside_gateway(directory: &Directory, options: &Options, side: Trackside) -> Result<Value> {
    let mut config = common(directory, options, side.name, side.lan)?;
    config["role"] = "trackside".into();
    config["home-domain"] = side.domain.name.into();
    config["radios"]["wan"] = json!({
        "kind": "fixed",
        "interface": "wan0",
        "gateways": side.wan().router().both(),
        "dns": side.domain.server().both(),
    });
    for remote in side.remotes() {
        let particular = if remote == plan::PKI {
            json!({
                "coupling": "super-loose",
                "network": { "prefixes": plan::PKI_NETWORK.prefixes(), "dns": plan::PKI_DNS.both() },
            })
        } else {
            json!({
                "aliases": Vec::from_iter(remote.alias),
                "remotes": [
                    { "id": "test.*", "alias": "{id}" },
                    { "id": "train.*", "alias": "{id}" },
                ],
            })
        };
        let (name, addresses) = (remote.name, remote.addresses());
        let users = remote.domains().into_iter().map(|domain| {
            let mut user = user(name, domain);
            user["domain"] = domain.name.into();
            user
        });
        config["applications"][name] = application(
            name,
            remote.category,
            addresses,
            users.collect(),
            particular,
        );
    }
    Ok(config)
}

fn application(
    host: &str,
    category: &str,
    addresses: Addresses,
    users: Vec<Value>,
    mut app: Value,
) -> Value {
    app["category"] = category.into();
    app["addresses"] = json!(addresses.both());
    app["static-id"] = plan::static_id(host).into();
    if app["coupling"] != "super-loose" {
        app["certificate-name"] = plan::certificate_name(host).into();
    }
    if !users.is_empty() {
        app["users"] = users.into();
    }
    app
}

fn user(name: &str, domain: Domain) -> Value {
    json!({
        "mc-id": format!("{name}@{}", domain.sip_domain),
        "password": { "file": format!("secrets/{name}") },
    })
}

fn save(directory: &Directory, host: &str, config: &Value, patches: &[PathBuf]) -> Result<()> {
    let mut config = Table::try_from(config)?;
    for path in patches {
        let read = || anyhow::Ok(fs::read_to_string(path)?.parse::<Table>()?);
        let mut patch = read().with_context(|| format!("cannot use {}", path.display()))?;
        if host != GATEWAY {
            keep_applications_of(host, &mut patch);
        }
        merge(&mut config, patch);
    }
    Ok(fs::write(directory.config(host), config.to_string())?)
}

/// One patch serves both trackside gateways, and each takes only its own remotes from it.
fn keep_applications_of(host: &str, patch: &mut Table) {
    if let Some(toml::Value::Table(applications)) = patch.get_mut("applications") {
        for remote in plan::REMOTES {
            if remote.trackside.name != host {
                applications.remove(remote.name);
            }
        }
    }
}

/// Tables merge key by key. Any other value replaces what was there, except that `false` removes it.
fn merge(base: &mut Table, patch: Table) {
    for (key, new) in patch {
        match (base.get_mut(&key), new) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
            (Some(old), toml::Value::Boolean(false)) if !old.is_bool() => drop(base.remove(&key)),
            (_, new) => drop(base.insert(key, new)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_merges_tables_replaces_arrays_and_removes_with_false() {
        let table = |text: &str| text.parse::<Table>().unwrap();
        let mut base = table("a = { kept = 1, list = [1, 2], gone = 'x' }\nb = { c = 1 }");
        let patch = table("a = { list = [3], gone = false, flag = false }\nb = false");
        merge(&mut base, patch);
        assert_eq!(base, table("a = { kept = 1, list = [3], flag = false }"));
    }
}
