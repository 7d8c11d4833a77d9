//! Who holds which functional alias, and who may (TS 22.280 5.9a, TS 24.282 22.2.2).

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::domain::sip::header::Uri;
use crate::domain::{AliasMode, AliasRule, Spec};

/// How many offers of a take-over are remembered for each user.
const MAX_OFFERS: usize = 64;

pub struct Table {
    pub rules: Vec<AliasRule>,
    domain: String,
    /// SIP user names, the earliest holder first.
    holders: BTreeMap<Uri, Vec<String>>,
    offers: HashMap<String, VecDeque<Uri>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Denied {
    InUse,
    TakeOverPossible,
    LimitReached,
    NotAllowed,
}

/// Whose aliases, and which aliases' holders, have changed.
#[derive(Default)]
pub struct Changes {
    pub users: BTreeSet<String>,
    pub aliases: BTreeSet<Uri>,
}

pub struct Wish {
    /// The whole set: an alias left out is given up.
    pub aliases: Vec<Uri>,
    pub take_over: bool,
}

impl Table {
    pub fn new(spec: &Spec) -> Self {
        Self {
            rules: spec.aliases.clone(),
            domain: spec.sip_domain.clone(),
            holders: BTreeMap::new(),
            offers: HashMap::new(),
        }
    }

    pub fn all(&self) -> &BTreeMap<Uri, Vec<String>> {
        &self.holders
    }

    pub fn holders(&self, alias: &Uri) -> &[String] {
        self.holders.get(alias).map_or(&[], Vec::as_slice)
    }

    pub fn holds(&self, user: &str, alias: &Uri) -> bool {
        self.holders(alias).iter().any(|holder| holder == user)
    }

    pub fn held_by(&self, user: &str) -> Vec<Uri> {
        let held = |(_, holders): &(_, &Vec<String>)| holders.iter().any(|name| name == user);
        let entries = self.holders.iter().filter(held);
        entries.map(|(alias, _)| alias.clone()).collect()
    }

    pub fn apply(
        &mut self,
        user: &str,
        wish: &Wish,
        limit: usize,
    ) -> (Changes, Vec<(Uri, Denied)>) {
        let (mut changes, mut denials) = (Changes::default(), Vec::new());
        for alias in self.held_by(user) {
            if !wish.aliases.contains(&alias) {
                self.remove(user, &alias, &mut changes);
            }
        }
        for alias in &wish.aliases {
            if !self.holds(user, alias) {
                match self.admit(user, alias, wish.take_over, limit) {
                    Ok(()) => self.assign(user, alias, &mut changes),
                    Err(denied) => denials.push((alias.clone(), denied)),
                }
            }
        }
        (changes, denials)
    }

    /// Gives the alias whatever the user's rights. If it is full, its earliest holder loses it.
    pub fn assign(&mut self, user: &str, alias: &Uri, changes: &mut Changes) {
        if self.holds(user, alias) {
            return;
        }
        if self.is_full(alias)
            && let Some(earliest) = self.holders(alias).first().cloned()
        {
            self.remove(&earliest, alias, changes);
        }
        let holders = self.holders.entry(alias.clone()).or_default();
        holders.push(user.into());
        changes.note(user, alias);
    }

    pub fn remove(&mut self, user: &str, alias: &Uri, changes: &mut Changes) {
        if let Some(holders) = self.holders.get_mut(alias) {
            holders.retain(|holder| holder != user);
            if holders.is_empty() {
                self.holders.remove(alias);
            }
            changes.note(user, alias);
        }
    }

    pub fn forget(&mut self, user: &str) -> Changes {
        self.offers.remove(user);
        let nothing = Wish {
            aliases: Vec::new(),
            take_over: false,
        };
        self.apply(user, &nothing, 0).0
    }

    fn admit(
        &mut self,
        user: &str,
        alias: &Uri,
        insists: bool,
        limit: usize,
    ) -> Result<(), Denied> {
        let permits = |rule: &&AliasRule| rule.users.iter().any(|users| matches(users, user));
        let rule = self.rule(alias).filter(permits);
        let mode = rule.ok_or(Denied::NotAllowed)?.mode;
        if self.held_by(user).len() >= limit {
            return Err(Denied::LimitReached);
        }
        if !self.is_full(alias) {
            return Ok(());
        }
        match mode {
            AliasMode::Exclusive => Err(Denied::InUse),
            AliasMode::Shared(_) => Err(Denied::LimitReached),
            AliasMode::TakeOver => {
                // 22.2.1.2: only a user who has been told that it is possible may take over.
                let offers = self.offers.entry(user.into()).or_default();
                let offered = offers.contains(alias);
                offers.retain(|offer| offer != alias);
                if offered && insists {
                    return Ok(());
                }
                offers.push_front(alias.clone());
                offers.truncate(MAX_OFFERS);
                Err(Denied::TakeOverPossible)
            }
        }
    }

    fn is_full(&self, alias: &Uri) -> bool {
        let places = match self.rule(alias).map(|rule| rule.mode) {
            Some(AliasMode::Shared(places)) => places,
            _ => 1,
        };
        self.holders(alias).len() >= places
    }

    fn rule(&self, alias: &Uri) -> Option<&AliasRule> {
        let applies = |rule: &&AliasRule| matches(&rule.pattern, &alias.user);
        let rule = self.rules.iter().find(applies);
        rule.filter(|_| alias.host == self.domain)
    }
}

impl Changes {
    fn note(&mut self, user: &str, alias: &Uri) {
        self.users.insert(user.into());
        self.aliases.insert(alias.clone());
    }
}

/// `*` in `pattern` stands for any text.
pub(super) fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, end) = tail.rsplit_once('*').unwrap_or(("", tail));
    let inner = text.strip_prefix(head).and_then(|t| t.strip_suffix(end));
    let consume = |rest, piece| Some(str::split_once(rest, piece)?.1);
    inner.is_some_and(|inner| middle.split('*').try_fold(inner, consume).is_some())
}
