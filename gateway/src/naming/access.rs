//! The access matrix (TR 22.889 use case 9.8.2).

use mcx_client::FunctionalAlias;

use super::{AliasPattern, Glob, Identities};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessRule {
    /// `None` is both.
    pub direction: Option<Direction>,
    /// The far end.
    pub subject: Subject,
    /// The near end: the alias that was called, or the one that is presented.
    pub own_alias: Option<AliasPattern>,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Incoming,
    Outgoing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Alias(AliasPattern),
    User(AliasPattern),
    /// An alias of equipment. A session does not say of which kind its alias is; the rule does.
    EquipmentAlias(AliasPattern),
    Subscriber(Glob),
    Anyone,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Deny { reason: Option<String> },
}

/// Why a session is not allowed, in words for the one who asked for it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Denial {
    pub reason: String,
}

/// Rules decide in the order of 9.8.2.3: the far user's alias, the user id, the equipment's alias,
/// the subscriber identity; then those about anyone. Among equals the first decides. With no rule
/// that applies, the session is allowed.
pub fn check_access(
    rules: &[AccessRule],
    direction: Direction,
    far: Identities<'_>,
    own_alias: Option<&FunctionalAlias>,
) -> Result<(), Denial> {
    let deciding = rules
        .iter()
        .enumerate()
        .filter(|(_, rule)| rule.covers(direction, own_alias) && rule.subject.matches(far))
        .min_by_key(|(_, rule)| rule.subject.rank());
    let Some((index, rule)) = deciding else {
        return Ok(());
    };
    let Action::Deny { reason } = &rule.action else {
        return Ok(());
    };
    let reason = reason.clone().unwrap_or_else(|| {
        let (number, whom) = (index + 1, rule.subject.describe());
        match direction {
            Direction::Incoming => format!("access rule {number} denies sessions from {whom}"),
            Direction::Outgoing => format!("access rule {number} denies sessions to {whom}"),
        }
    });
    Err(Denial { reason })
}

impl AccessRule {
    fn covers(&self, direction: Direction, own_alias: Option<&FunctionalAlias>) -> bool {
        let is_own = |pattern: &AliasPattern| own_alias.is_some_and(|own| pattern.matches(own));
        self.direction.is_none_or(|only| only == direction)
            && self.own_alias.as_ref().is_none_or(is_own)
    }
}

impl Subject {
    fn matches(&self, far: Identities<'_>) -> bool {
        match self {
            Self::Alias(pattern) | Self::EquipmentAlias(pattern) => {
                far.alias.is_some_and(|alias| pattern.matches(alias))
            }
            Self::User(pattern) => far
                .user
                .is_some_and(|id| pattern.matches_parts(id.user(), id.host())),
            Self::Subscriber(glob) => far.subscriber.is_some_and(|id| glob.matches(id)),
            Self::Anyone => true,
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Alias(_) => 0,
            Self::User(_) => 1,
            Self::EquipmentAlias(_) => 2,
            Self::Subscriber(_) => 3,
            Self::Anyone => 4,
        }
    }

    /// Leaves the pattern out: the text goes to a caller who has no business knowing it.
    fn describe(&self) -> &'static str {
        match self {
            Self::Alias(_) | Self::EquipmentAlias(_) => "this functional alias",
            Self::User(_) => "this user",
            Self::Subscriber(_) => "this subscriber",
            Self::Anyone => "anyone whom no other rule allows",
        }
    }
}
