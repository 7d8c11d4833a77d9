//! `[radios.NAME]`

use std::collections::BTreeMap;

use mcx_client::Secret;

use super::{Devices, Named, limit_count, read_each};
use crate::config::{
    IpType, Modem, PlmnChoice, Radio, RadioKind, RadioName, Role, Slice,
    document::{Table, Value},
    values::{Unique, is_word},
};

const MOST_RADIOS: usize = 16;
const BAUD_RATE: u32 = 115_200;

const COMMON_KEYS: &[&str] = &["kind", "interface", "mtu", "uplink-rate"];
const FIXED_KEYS: &[&str] = &["gateways", "dns"];
const MODEM_KEYS: &[&str] = &[
    "port",
    "baud-rate",
    "device",
    "dnn",
    "slice",
    "ip-type",
    "pin",
    "power-cycle",
    "plmn",
];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Fixed,
    At,
    ModemManager,
}

const KINDS: &[(&str, Kind)] = &[
    ("fixed", Kind::Fixed),
    ("at", Kind::At),
    ("modem-manager", Kind::ModemManager),
];

const IP_TYPES: &[(&str, IpType)] = &[
    ("ipv4v6", IpType::Ipv4v6),
    ("ipv6", IpType::Ipv6),
    ("ipv4", IpType::Ipv4),
];

pub(super) fn read(
    tables: &Named<'_>,
    role: Option<Role>,
    devices: &mut Devices,
) -> Option<BTreeMap<RadioName, Radio>> {
    limit_count(tables, MOST_RADIOS, "radios")?;
    let mut managed = Unique::default();
    read_each(tables, |index, name, value| {
        let table = value.table(&[COMMON_KEYS, FIXED_KEYS, MODEM_KEYS].concat())?;
        let interface = table.required("interface", "\"wwan0\"", |it| {
            it.interface(&mut devices.interfaces)
        });
        let mtu = table.optional("mtu", |it| it.integer(576..=9216));
        let uplink_rate = table.optional("uplink-rate", rate);
        let kind = match table.required("kind", "\"fixed\"", |it| kind(it, role))? {
            Kind::Fixed => Some(fixed(&table)),
            Kind::At => at(&table, devices),
            Kind::ModemManager => modem_manager(&table, devices, &mut managed),
        };
        Some(Radio {
            name: name.into(),
            index,
            interface: interface?,
            mtu,
            uplink_rate,
            kind: kind?,
        })
    })
}

fn kind(value: &Value<'_>, role: Option<Role>) -> Option<Kind> {
    let kind = value.choice(KINDS)?;
    let fits = kind == Kind::Fixed || role != Some(Role::Trackside);
    value.ensure(
        fits,
        "a trackside gateway has no 5G module",
        "use \"fixed\"",
    )?;
    Some(kind)
}

fn fixed(table: &Table<'_>) -> RadioKind {
    table.refuse(MODEM_KEYS, "for a fixed radio");
    let mut versions = Unique::default();
    let gateway = |value: &Value<'_>| {
        let address = value.address()?;
        let remedy = "give at most one next hop for each IP version";
        versions.claim(address.is_ipv6(), value, remedy)?;
        Some(address)
    };
    RadioKind::Fixed {
        gateways: table.list("gateways", gateway),
        dns: table.list("dns", Value::address),
    }
}

fn at(table: &Table<'_>, devices: &mut Devices) -> Option<RadioKind> {
    table.refuse(&["device"], "for a radio of kind \"at\"");
    table.require("port", "\"/dev/ttyUSB2\"", "");
    let port = table.serial_port("port", BAUD_RATE, &mut devices.ports);
    let modem = modem(table)?;
    Some(RadioKind::At { port: port?, modem })
}

fn modem_manager(
    table: &Table<'_>,
    devices: &mut Devices,
    managed: &mut Unique<String>,
) -> Option<RadioKind> {
    if !table.has("port") {
        table.refuse(&["baud-rate"], "without `port`");
    }
    let device = table.optional("device", |value| {
        let device = value.text()?.to_owned();
        managed.claim(device.clone(), value, "give each radio a modem of its own")?;
        Some(device)
    });
    Some(RadioKind::ModemManager {
        device,
        port: table.serial_port("port", BAUD_RATE, &mut devices.ports),
        modem: modem(table)?,
    })
}

fn modem(table: &Table<'_>) -> Option<Modem> {
    table.refuse(FIXED_KEYS, "for a module, which learns it from the network");
    let ip_type = table.optional("ip-type", |it| it.choice(IP_TYPES));
    let plmn = table.optional("plmn", |value| match value.toml.as_str() {
        Some(word) if word.eq_ignore_ascii_case("auto") => Some(PlmnChoice::Auto),
        _ => value.plmn().map(PlmnChoice::Stay),
    });
    Some(Modem {
        slice: table.optional("slice", slice),
        ip_type: ip_type.unwrap_or(IpType::Ipv4v6),
        pin: table.optional("pin", pin),
        power_cycle: table.optional("power-cycle", command).unwrap_or_default(),
        plmn: plmn.unwrap_or(PlmnChoice::FollowDomain),
        dnn: table.required("dnn", "\"frmcs\"", dnn)?,
    })
}

fn dnn(value: &Value<'_>) -> Option<String> {
    // TS 23.003 9.1
    let what = "a DNN of up to 100 ASCII letters, digits, hyphens and dots";
    value.convert(what, "frmcs", |text| {
        let valid = text.len() <= 100 && text.split('.').all(|label| is_word(label, "-_"));
        valid.then(|| text.to_owned())
    })
}

fn slice(value: &Value<'_>) -> Option<Slice> {
    let what = "a slice: an SST from 0 to 255, and optionally - and six hexadecimal digits of SD";
    value.convert(what, "1-000001", |text| {
        let (sst, sd) = match text.split_once('-') {
            Some((sst, sd)) if sd.len() == 6 && is_word(sd, "") => {
                (sst, Some(u32::from_str_radix(sd, 16).ok()?))
            }
            _ => (text, None),
        };
        let sst = sst.parse().ok()?;
        Some(Slice { sst, sd })
    })
}

fn pin(value: &Value<'_>) -> Option<Secret> {
    let pin = value.secret()?;
    let digits = pin.expose().as_bytes();
    let valid = (4..=8).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    let remedy = "leave nothing but the PIN in its file";
    value.ensure(valid, "the PIN is not four to eight digits", remedy)?;
    Some(pin)
}

fn command(value: &Value<'_>) -> Option<Vec<String>> {
    let words = value.filled_list(|word| word.text().map(str::to_owned))?;
    value.ensure(
        words.first()?.starts_with('/'),
        "the program's path is not absolute",
        "write it like [\"/usr/bin/gpioset\", \"argument\"]",
    )?;
    Some(words)
}

/// In the units of tc(8).
pub(super) fn rate(value: &Value<'_>) -> Option<u64> {
    value.convert("a rate from 8kbit to 100gbit", "5mbit", |text| {
        let text = text.to_ascii_lowercase();
        let units = [("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9), ("bit", 1.0)];
        let (number, scale) = units
            .into_iter()
            .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)))?;
        let bits = number.trim_end().parse::<f64>().ok()? * scale;
        (8e3..=1e11).contains(&bits).then_some(bits.round() as u64)
    })
}
