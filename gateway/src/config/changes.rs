//! What a reload would change, and whether a running gateway can take that.

use std::collections::{BTreeMap, BTreeSet};

use super::{Config, Domain, Radio};

/// Settings that differ between two configurations, by their keys in the file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub reloadable: Vec<String>,
    pub need_restart: Vec<String>,
}

impl Changes {
    pub fn between(old: &Config, new: &Config) -> Self {
        // Taken apart in full, so that a new setting cannot be forgotten here.
        let Config {
            role,
            home_domain,
            state_dir,
            control_socket,
            log_level,
            api,
            ops,
            lan,
            domains,
            radios,
            categories,
            applications,
            gsmr_numbers,
            location,
            timers,
            limits,
        } = old;
        let same_source =
            (&location.source, location.max_age) == (&new.location.source, new.location.max_age);
        let need_restart = differing([
            ("role", *role == new.role),
            ("home-domain", *home_domain == new.home_domain),
            ("state-dir", *state_dir == new.state_dir),
            ("control-socket", *control_socket == new.control_socket),
            ("api.listen", api.listen == new.api.listen),
            ("ops.listen", *ops == new.ops),
            ("lan", *lan == new.lan),
            ("location", same_source),
        ]);
        let reloadable = differing([
            ("log-level", *log_level == new.log_level),
            ("api.certificate", api.certificate == new.api.certificate),
            ("api.client-ca", api.client_ca == new.api.client_ca),
            ("api.crl", api.crl == new.api.crl),
            ("gsmr-numbers", *gsmr_numbers == new.gsmr_numbers),
            ("location", !same_source || *location == new.location),
            ("timers", *timers == new.timers),
            ("limits", *limits == new.limits),
        ]);
        let mut changes = Self {
            reloadable,
            need_restart,
        };
        for (name, old, new) in paired(radios, &new.radios) {
            changes.compare_radios(format!("radios.{name}"), old, new);
        }
        for (name, old, new) in paired(domains, &new.domains) {
            changes.compare_domains(format!("domains.{name}"), old, new);
        }
        for (name, old, new) in paired(categories, &new.categories) {
            changes.compare(format!("categories.{name}"), old, new);
        }
        for (name, old, new) in paired(applications, &new.applications) {
            changes.compare(format!("applications.{name}"), old, new);
        }
        changes
    }

    fn compare<T: PartialEq>(&mut self, key: String, old: Option<&T>, new: Option<&T>) {
        if old != new {
            self.reloadable.push(described(key, old, new));
        }
    }

    fn compare_radios(&mut self, key: String, old: Option<&Radio>, new: Option<&Radio>) {
        let hardware = |radio: &Radio| Radio {
            uplink_rate: None,
            ..radio.clone()
        };
        if old.map(hardware) != new.map(hardware) {
            self.need_restart.push(described(key, old, new));
        } else if old != new {
            self.reloadable.push(key + ".uplink-rate");
        }
    }

    /// Radios, aliases and the stored state all refer to what a domain is known by.
    fn compare_domains(&mut self, key: String, old: Option<&Domain>, new: Option<&Domain>) {
        match (old, new) {
            (Some(old), Some(new)) if old.plmn != new.plmn => self.need_restart.push(key + ".plmn"),
            (Some(old), Some(new)) if old.mcx.sip_domain != new.mcx.sip_domain => {
                self.need_restart.push(key + ".sip-domain");
            }
            (Some(old), Some(new))
                if old.has_same_servers(new)
                    && (&old.networks, &old.area) == (&new.networks, &new.area) => {}
            (_, Some(_)) => self.reloadable.push(described(key, old, new)),
            (_, None) => self.need_restart.push(described(key, old, new)),
        }
    }
}

impl Domain {
    /// Whether a client would be told the same by both.
    pub fn has_same_servers(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.mcx, &other.mcx);
        self.ca == other.ca
            && ours.pcscf == theirs.pcscf
            && ours.transport == theirs.transport
            && ours.psi == theirs.psi
            && ours.resource_priority == theirs.resource_priority
            && ours.idms.issuer == theirs.idms.issuer
            && ours.idms.client_id == theirs.idms.client_id
            && ours.idms.client_secret == theirs.idms.client_secret
            && ours.idms.redirect_uri == theirs.idms.redirect_uri
            && ours.idms.resource == theirs.idms.resource
    }
}

fn differing<const N: usize>(settings: [(&str, bool); N]) -> Vec<String> {
    let changed = settings.into_iter().filter(|(_, same)| !same);
    changed.map(|(key, _)| key.to_owned()).collect()
}

fn described<T>(key: String, old: Option<T>, new: Option<T>) -> String {
    match (old, new) {
        (None, _) => key + " (added)",
        (_, None) => key + " (removed)",
        _ => key,
    }
}

fn paired<'a, K: Ord, V>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let names: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    (names.into_iter()).map(|name| (name, old.get(name), new.get(name)))
}
