//! The kinds of value that several tables share.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::IpAddr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use ipnet::IpNet;
use mcx_client::{Secret, Trust};
use zeroize::Zeroizing;

use super::{
    Plmn, SerialPort,
    document::{Table, Value, nearest, quoted},
    syntax::PLMN_REMEDY,
};

pub(super) const SECRET_REMEDY: &str = "put the secret in a file of its own and write \
    { file = \"secrets/NAME\" }, or { credential = \"NAME\" } for a systemd credential";

/// Things of which no two may be the same, with the line of each.
pub(super) struct Unique<T>(BTreeMap<T, usize>);

impl<T: Ord> Unique<T> {
    pub(super) fn claim(&mut self, thing: T, at: &Value<'_>, remedy: &str) -> Option<()> {
        match self.0.entry(thing) {
            Entry::Occupied(first) => {
                let cause = format!("it is already used on line {}", first.get());
                at.fail(cause, remedy)
            }
            Entry::Vacant(entry) => {
                entry.insert(at.line());
                Some(())
            }
        }
    }
}

impl<T> Default for Unique<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<'a> Value<'a> {
    /// The tables of `[kind.NAME]`.
    pub(super) fn named(&self) -> Option<Vec<(&'a str, Self)>> {
        let entries = self.entries()?.into_iter();
        let (tables, loose): (Vec<_>, Vec<_>) = entries.partition(|it| it.1.toml.is_table());
        for (_, value) in &loose {
            let remedy = "put it in a table with a name of your choice, such as [radios.radio0]";
            value.report("only named tables belong here", remedy);
        }
        for (name, value) in &tables {
            if name.len() > 64 || !is_word(name, "-_") {
                let remedy = "use up to 64 ASCII letters, digits, - and _";
                value.report("this is not a usable name", remedy);
            }
        }
        loose.is_empty().then_some(tables)
    }

    /// The name of one of the `[kind.NAME]` tables, which are `known` unless they are in error.
    pub(super) fn reference<T: From<&'a str>>(&self, kind: &str, known: &[&str]) -> Option<T> {
        self.refers_to(self.text()?, kind, known)
    }

    pub(super) fn refers_to<T: From<&'a str>>(
        &self,
        name: &'a str,
        kind: &str,
        known: &[&str],
    ) -> Option<T> {
        if known.is_empty() || known.contains(&name) {
            return Some(name.into());
        }
        let remedy = match nearest(name, known.iter().copied()) {
            Some((nearest, true)) => format!("did you mean \"{nearest}\"?"),
            _ => format!("add that table, or use one of: {}", known.join(", ")),
        };
        self.fail(
            format!("{} is not one of the [{kind}]", quoted(name)),
            remedy,
        )
    }

    pub(super) fn duration(&self, range: RangeInclusive<Duration>) -> Option<Duration> {
        let duration = self.convert("a time with its unit", "30s", |text| {
            // "1,500s" means different things in different countries.
            let signed: jiff::SignedDuration = text.to_lowercase().parse().ok()?;
            Duration::try_from(signed)
                .ok()
                .filter(|_| !text.contains(','))
        })?;
        let remedy = format!("choose from {:?} to {:?}", range.start(), range.end());
        self.ensure(range.contains(&duration), "it is out of range", remedy)?;
        Some(duration)
    }

    pub(super) fn plmn(&self) -> Option<Plmn> {
        self.ensure(self.toml.is_str(), "a PLMN is text", PLMN_REMEDY)?;
        let what = "a PLMN: three digits of MCC and two or three of MNC";
        self.convert(what, "001-01", |text| text.parse().ok())
    }

    /// The address of one host.
    pub(super) fn address(&self) -> Option<IpAddr> {
        self.convert("the IP address of one host", "fd00:1::10", |text| {
            text.parse().ok().filter(|address| is_unicast(*address))
        })
    }

    pub(super) fn prefix(&self) -> Option<IpNet> {
        let prefix: IpNet = self.convert("a network prefix", "fd00:10::/48", parse_prefix)?;
        let remedy = format!("write \"{}\" if you mean that network", prefix.trunc());
        self.ensure(prefix == prefix.trunc(), "it has host bits set", remedy)?;
        Some(prefix)
    }

    /// Narrower than what Linux allows, so that it is plain text to nftables and in /proc.
    pub(super) fn interface(&self, taken: &mut Unique<String>) -> Option<String> {
        let what = "an interface name of up to 15 ASCII letters, digits, -, _ and .";
        let name = self.convert(what, "eth0", |name| {
            let plain = is_word(name, "-_.") && !name.starts_with(['-', '.']);
            let reserved = ["all", "default"].contains(&name);
            (name.len() <= 15 && plain && !reserved).then(|| name.to_owned())
        })?;
        let remedy = "give the LAN and each radio an interface of its own";
        let is_tun = crate::user_plane::is_lane(&name);
        self.ensure(!is_tun, "the gateway makes this one itself", remedy)?;
        taken.claim(name.clone(), self, remedy)?;
        Some(name)
    }

    pub(super) fn path(&self) -> Option<PathBuf> {
        Some(self.files().resolve(self.text()?))
    }

    /// The content of the file that it names.
    pub(super) fn file(&self) -> Option<String> {
        self.read_file(&self.path()?)
    }

    /// A PEM file of certificate authorities.
    pub(super) fn authorities(&self) -> Option<(String, Trust)> {
        let pem = self.file()?;
        match Trust::from_pem(pem.as_bytes()) {
            Ok(trust) => Some((pem, trust)),
            Err(why) => self.fail(why, "name a PEM file with the authority's certificate"),
        }
    }

    /// A password or PIN: one line.
    pub(super) fn secret(&self) -> Option<Secret> {
        let secret = self.secret_lines()?;
        let is_odd = |it: char| it.is_control() || it == char::REPLACEMENT_CHARACTER;
        self.ensure(
            !secret.expose().contains(is_odd),
            "the secret is not one line of UTF-8 text",
            "leave nothing but the secret in its file, and save that as UTF-8",
        )?;
        Some(secret)
    }

    pub(super) fn secret_lines(&self) -> Option<Secret> {
        let place = ["file", "credential"].map(|key| self.get(key));
        let keys = self.toml.as_table().map(|table| table.len());
        // Not even the keys of what is there are shown: any of it may be the secret.
        let content = Zeroizing::new(match (place, keys) {
            ([Some(file), None], Some(1)) => file.file()?,
            ([None, Some(credential)], Some(1)) => credential.credential()?,
            (_, Some(_)) => return self.fail("it takes `file` or `credential`", SECRET_REMEDY),
            (_, None) => return self.fail("a secret must not be written here", SECRET_REMEDY),
        });
        let secret = content.trim_end_matches('\n');
        self.ensure(
            !secret.is_empty(),
            "its file is empty",
            "write the secret there",
        )?;
        Some(Secret::new(secret))
    }

    fn credential(&self) -> Option<String> {
        let name = self.convert("a credential's name", "etcs-password", |name| {
            (is_word(name, "-_.@") && !name.starts_with('.')).then_some(name)
        })?;
        let Some(directory) = self.files().credentials() else {
            let remedy = format!(
                "add LoadCredential={name} to the systemd unit; outside it, \
                 set CREDENTIALS_DIRECTORY to the directory that holds the file"
            );
            return self.fail("systemd has passed no credentials", remedy);
        };
        self.read_file(&directory.join(name))
    }

    fn read_file(&self, path: &Path) -> Option<String> {
        self.files().read(path).map_or_else(
            |why| {
                self.fail(
                    format!("cannot read {}: {why}", path.display()),
                    why.remedy(),
                )
            },
            Some,
        )
    }
}

impl Table<'_> {
    /// The device under `key`, with the table's `baud-rate`.
    pub(super) fn serial_port(
        &self,
        key: &str,
        usual_rate: u32,
        taken: &mut Unique<PathBuf>,
    ) -> Option<SerialPort> {
        let baud_rate = self.optional("baud-rate", |it| it.integer(1200..=4_000_000));
        let path = self.optional(key, |value| {
            let path = value.path()?;
            taken.claim(
                path.clone(),
                value,
                "a serial port has one user; name another",
            )?;
            Some(path)
        });
        Some(SerialPort {
            path: path?,
            baud_rate: baud_rate.unwrap_or(usual_rate),
        })
    }
}

/// Whether it is ASCII letters, digits and `punctuation`, and not empty.
pub(super) fn is_word(text: &str, punctuation: &str) -> bool {
    let allowed = |it: char| it.is_ascii_alphanumeric() || punctuation.contains(it);
    !text.is_empty() && text.chars().all(allowed)
}

/// Whether packets of one host can be routed by it.
pub(super) fn is_unicast(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    !(special || address.is_unspecified() || address.is_multicast())
}

/// Stricter than `IpNet`, which reads 010.0.0.0 as decimal where other tools read octal.
pub(super) fn parse_prefix(text: &str) -> Option<IpNet> {
    let (address, length) = text.split_once('/')?;
    IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()
}

pub(super) fn overlap(a: &IpNet, b: &IpNet) -> bool {
    a.contains(b) || b.contains(a)
}
