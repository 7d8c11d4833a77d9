//! The two service domains: their subscribers, and who may hold which alias.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use super::write_private;
use crate::directory::Directory;
use crate::domain::{
    AliasMode, AliasRule, Partner, Ports, Settings, SigningKey, Spec, User, UserKind, dns,
};
use crate::options::Options;
use crate::plan::{self, ABROAD, Addresses, Domain, HOME};

/// Also draws every user's password, and writes it where the gateways' files point.
pub fn specs(directory: &Directory, options: &Options) -> Result<Vec<(String, Spec)>> {
    let settings = settings(options).context("--domain-settings")?;
    let spares = Vec::from_iter((1..=options.spare_users.into()).map(plan::spare_user));
    let subscribers = |domain| subscribers(domain, &spares);
    let mut passwords = BTreeMap::new();
    for (name, _) in plan::DOMAINS.into_iter().flat_map(subscribers) {
        passwords.insert(name, uuid::Uuid::new_v4().simple().to_string());
    }
    for (name, password) in &passwords {
        write_private(&directory.password_file(name), password)?;
    }

    let [home_key, abroad_key] = [SigningKey::generate()?, SigningKey::generate()?];
    let keys = [
        (HOME, &home_key, &abroad_key),
        (ABROAD, &abroad_key, &home_key),
    ];
    let specs = keys.map(|(domain, own_key, partner_key)| {
        let partner = domain.partner();
        let users = subscribers(domain).into_iter().map(|(name, kind)| User {
            name: name.to_owned(),
            password: passwords[name].clone(),
            kind,
        });
        // Either domain's DNS knows both, as it would through the inter-operator root.
        let dns = plan::DOMAINS.into_iter().flat_map(|known| {
            [known.sip_host(), known.idms_host()]
                .into_iter()
                .flat_map(move |name| dns_records(&name, known.server()))
        });
        let spec = Spec {
            sip_domain: domain.sip_domain.to_owned(),
            addresses: domain.server().both().into(),
            ports: Ports::default(),
            sip_core: None,
            certificate: directory.certificate(domain.name),
            key: directory.key(domain.name),
            issuer: domain.issuer(),
            signing_key: own_key.clone(),
            dns: dns.collect(),
            users: users.collect(),
            aliases: alias_rules(),
            partners: vec![Partner {
                sip_domain: partner.sip_domain.to_owned(),
                sip: SocketAddr::new(partner.server().v6.into(), Ports::default().sip),
                issuer: partner.issuer(),
                public_key: partner_key.public_key(),
            }],
            admin_socket: Directory::relative_socket(domain.name),
            settings: settings.clone(),
        };
        (domain.name.to_owned(), spec)
    });
    Ok(specs.into())
}

pub fn dns_records(name: &str, addresses: Addresses) -> [dns::Record; 2] {
    addresses.both().map(|address| dns::Record {
        name: name.to_owned(),
        address,
    })
}

fn settings(options: &Options) -> Result<Settings> {
    let mut settings: Map<String, Value> =
        serde_json::from_value(serde_json::to_value(Settings::default())?)?;
    if let Some(changes) = &options.domain_settings {
        settings.extend(serde_json::from_str::<Map<String, Value>>(changes)?);
    }
    Ok(serde_json::from_value(settings.into())?)
}

fn subscribers(domain: Domain, spares: &[String]) -> Vec<(&str, UserKind)> {
    let train_kind = if domain == HOME {
        UserKind::Data
    } else {
        let home = HOME.sip_domain.to_owned();
        UserKind::Visitor { home }
    };
    let train = plan::APPS.iter().flat_map(|app| app.users);
    let train = train.chain(&plan::DRIVERS).copied();
    let remotes = plan::REMOTES.into_iter();
    let remotes = remotes.filter(|remote| remote.domains().contains(&domain));
    train
        .chain(spares.iter().map(String::as_str))
        .map(|name| (name, train_kind.clone()))
        .chain(remotes.map(|remote| (remote.name, UserKind::Data)))
        .chain([(plan::CAB_RADIO, UserKind::Voice)])
        .collect()
}

fn alias_rules() -> Vec<AliasRule> {
    let rule = |pattern: &str, user: &str, mode| AliasRule {
        pattern: pattern.to_owned(),
        users: vec![user.to_owned()],
        mode,
    };
    // On the way back from a border both users of a type I application can be in one domain.
    let mut rules = vec![
        rule(plan::ETCS_ALIAS, "etcs-*", AliasMode::Shared(2)),
        rule(plan::ATO_ALIAS, "ato-*", AliasMode::Shared(2)),
        rule("test.*", "*", AliasMode::Exclusive),
        rule("exclusive.*", "*", AliasMode::Exclusive),
        rule("shared.*", "*", AliasMode::Shared(2)),
        rule("take-over.*", "*", AliasMode::TakeOver),
        rule("train.*", "*", AliasMode::Shared(8)),
        rule("controller.*", "*", AliasMode::Exclusive),
    ];
    for remote in plan::REMOTES {
        let own = |alias| rule(alias, remote.name, AliasMode::Exclusive);
        rules.extend(remote.alias.map(own));
    }
    rules
}
