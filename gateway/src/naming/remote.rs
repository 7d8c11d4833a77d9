//! From an application's `remoteId` to whom the gateway calls, and from a party back to one.

use ipnet::IpNet;
use mcx_client::{FunctionalAlias, McdataId, Party, Target};

use super::{
    AliasPattern, Glob, GsmrRule, Invalid, RemoteTemplate, alias_for_number, strip_scheme,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteRule {
    pub id: Glob,
    pub callee: Callee,
    pub networks: Vec<IpNet>,
    pub present: Option<AliasPattern>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Callee {
    Alias(RemoteTemplate),
    User(RemoteTemplate),
    /// As if there were no rule: this one only adds `networks` or `present`.
    BuiltIn,
}

/// What a `remoteId` stands for in one domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    pub target: Target,
    /// Empty for host to host.
    pub networks: Vec<IpNet>,
    pub present: Option<AliasPattern>,
}

/// What is known of the far end of a session.
#[derive(Clone, Copy, Debug, Default)]
pub struct Identities<'a> {
    pub alias: Option<&'a FunctionalAlias>,
    pub user: Option<&'a McdataId>,
    pub subscriber: Option<&'a str>,
}

/// Applies the first rule that matches `remote_id`, else the built-in forms.
pub fn resolve(
    rules: &[RemoteRule],
    numbers: &[GsmrRule],
    remote_id: &str,
    sip_domain: &str,
) -> Result<Remote, Invalid> {
    // An ETCS id is a DNS name, whose case must not decide which rule applies.
    let lower_case = remote_id.to_ascii_lowercase();
    let id = match is_etcs_id(&lower_case) {
        true => &lower_case,
        false => remote_id,
    };
    let rule = rules.iter().find(|rule| rule.id.matches(id));
    let target = match rule.map(|rule| &rule.callee) {
        Some(Callee::Alias(template)) => Target::Alias(template.alias(id, sip_domain)?),
        Some(Callee::User(template)) => Target::User(template.mcdata_id(id, sip_domain)?),
        Some(Callee::BuiltIn) | None => built_in(numbers, id, sip_domain)?,
    };
    Ok(Remote {
        target,
        networks: rule.map(|rule| rule.networks.clone()).unwrap_or_default(),
        present: rule.and_then(|rule| rule.present.clone()),
    })
}

/// Whether it is `id<6 hex>.ty<2 hex>.cc<3 hex>.ertms` in lower case (SUBSET-037-3).
pub fn is_etcs_id(text: &str) -> bool {
    let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let mut labels = text.split('.');
    let label_fits = |(prefix, width)| {
        let digits = labels.next().and_then(|label| label.strip_prefix(prefix));
        digits.is_some_and(|digits| digits.len() == width && digits.bytes().all(is_hex))
    };
    let shape = [("id", 6), ("ty", 2), ("cc", 3), ("ertms", 0)];
    shape.into_iter().all(label_fits) && labels.next().is_none()
}

impl Remote {
    /// Which of the `active` aliases, given in order of preference, this remote is shown.
    /// With none that fits it sees the user id (TR 22.889 use case 9.3.7).
    pub fn own_alias<'a>(
        &self,
        active: impl IntoIterator<Item = &'a FunctionalAlias>,
    ) -> Option<&'a FunctionalAlias> {
        let fits = |alias: &&_| self.present.as_ref().is_none_or(|only| only.matches(alias));
        active.into_iter().find(fits)
    }
}

impl Identities<'_> {
    /// The `remoteId` that an application in `sip_domain` sees: the alias, else the user id,
    /// else the subscriber identity (TR 22.889 use case 9.3.7).
    pub fn shown(&self, sip_domain: &str) -> Option<String> {
        let alias = self.alias.map(|alias| {
            let (user, host) = (alias.user(), alias.host());
            // A bare name must not be mistaken for one in another domain, or for a user id.
            let plain = !user.contains('@') && strip_scheme(user).is_none();
            match plain && (host == sip_domain || is_etcs_id(user)) {
                true => user.to_owned(),
                false if plain => format!("{user}@{host}"),
                false => alias.to_string(),
            }
        });
        alias
            .or_else(|| self.user.map(McdataId::to_string))
            .or_else(|| self.subscriber.map(str::to_owned))
    }
}

impl<'a> From<&'a Party> for Identities<'a> {
    fn from(party: &'a Party) -> Self {
        Self {
            alias: party.alias.as_ref(),
            user: party.mcdata_id.as_ref(),
            subscriber: party.subscriber.as_deref(),
        }
    }
}

impl<'a> From<&'a Target> for Identities<'a> {
    fn from(target: &'a Target) -> Self {
        let mut known = Self::default();
        match target {
            Target::Alias(alias) => known.alias = Some(alias),
            Target::User(user) => known.user = Some(user),
        }
        known
    }
}

fn built_in(numbers: &[GsmrRule], id: &str, sip_domain: &str) -> Result<Target, Invalid> {
    if is_etcs_id(id) {
        // FIS 4.1.2.1.5
        let alias = FunctionalAlias::from_parts(id, sip_domain);
        return alias.map(Target::Alias).map_err(Invalid::because);
    }
    if strip_scheme(id).is_some() {
        return id.parse().map(Target::User).map_err(Invalid::because);
    }
    let alias = alias_for_number(numbers, id, sip_domain);
    alias.map(Target::Alias).ok_or_else(|| {
        Invalid::because(
            "it is not an ETCS id (id031123.ty01.cc00c.ertms) or a sip: URI, and no rule in \
             `remotes` or `gsmr-numbers` of the gateway's configuration gives it a target",
        )
    })
}
