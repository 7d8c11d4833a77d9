//! Bodies of the gateway's own extensions, under `/ext/v1`.

use std::fmt;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroize;

use crate::{Alias, DomainName, McId, UserId};

/// Asks the gateway to move to another service domain (FIS 3.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TransitionRequest {
    /// The target.
    pub domain: DomainName,
}

impl TransitionRequest {
    /// A request to move to `domain`.
    pub fn new(domain: DomainName) -> Self {
        Self { domain }
    }
}

/// An application's functional aliases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct AliasList {
    /// Those that it holds now.
    pub active: Vec<Alias>,
    /// Those that the configuration offers it to choose from.
    pub offered: Vec<Alias>,
}

impl AliasList {
    /// The two lists.
    pub fn new(active: Vec<Alias>, offered: Vec<Alias>) -> Self {
        Self { active, offered }
    }
}

/// Asks to activate a functional alias.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AliasRequest {
    /// The alias. It must make a SIP URI whose user part has at most 255 bytes.
    pub alias: Alias,
    /// Take it from its holder, if the network allows that.
    #[serde(default)]
    pub take_over: bool,
}

impl AliasRequest {
    /// Asks for `alias` without taking it from anybody.
    pub fn new(alias: Alias) -> Self {
        Self {
            alias,
            take_over: false,
        }
    }

    /// Takes the alias from its holder.
    #[must_use]
    pub fn with_take_over(self) -> Self {
        Self {
            take_over: true,
            ..self
        }
    }
}

/// What became of a functional alias: the answer to a request, and the payload of `aliasNotif`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AliasOutcome {
    /// The alias.
    pub alias: Alias,
    /// What the network decided.
    pub state: AliasState,
    /// The network made this change unasked.
    #[serde(default)]
    pub by_network: bool,
    /// Why, for a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl AliasOutcome {
    /// An outcome that was asked for.
    pub fn new(alias: Alias, state: AliasState) -> Self {
        Self {
            alias,
            state,
            by_network: false,
            detail: None,
        }
    }
}

words! {
    open
    /// The state of a functional alias for one user.
    pub AliasState {
        /// The user holds it.
        Active = "active",
        /// The user does not hold it.
        Inactive = "inactive",
        /// Another user holds it.
        InUse = "inUse",
        /// Another user holds it, and it can be taken over.
        TakeOverPossible = "takeOverPossible",
        /// It is shared, and has all the holders that it may have.
        LimitReached = "limitReached",
        /// The network does not let this user hold it.
        NotAllowed = "notAllowed",
        /// Another user took it.
        TakenOver = "takenOver",
        /// The network gave no decision.
        Failed = "failed",
    }
}

/// The facts that fill alias templates. A `PUT` replaces all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TrainData {
    /// The running number. It is text, so that leading zeros are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[-0-9A-Za-z]{1,32}$")]
    pub train_number: Option<String>,
    /// The vehicle's number.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[-0-9A-Za-z]{1,32}$")]
    pub vehicle_number: Option<String>,
    /// The ETCS identity of the on-board unit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[0-9A-Fa-f]{6}$")]
    pub etcs_id: Option<String>,
}

/// Logs a person in to an application, with their own MC credentials.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LoginRequest {
    /// Who logs in: at most 255 bytes, with no space at either end.
    pub mc_id: McId,
    /// Their password. The gateway keeps it only in memory, until they log out.
    #[schema(value_type = String, format = Password, min_length = 1)]
    pub password: Password,
}

impl LoginRequest {
    /// A log-in as `mc_id`.
    pub fn new(mc_id: McId, password: impl Into<String>) -> Self {
        Self {
            mc_id,
            password: Password(password.into()),
        }
    }
}

/// A password. Neither `Debug` nor an error shows it, and it is wiped when dropped.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Password(String);

impl Password {
    /// The password itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's own message would quote a password that was sent as a number.
        match String::deserialize(deserializer) {
            Ok(text) if !text.is_empty() => Ok(Self(text)),
            _ => Err(D::Error::custom("give a string that is not empty")),
        }
    }
}

impl Drop for Password {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// A person's log-in: the answer to a request, and the payload of `loginNotif`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Login {
    /// The person.
    pub mc_id: McId,
    /// Whether they are logged in now.
    pub logged_in: bool,
    /// The MCData ID under which they can be reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    /// Why, for a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl Login {
    /// The state of `mc_id`.
    pub fn new(mc_id: McId, logged_in: bool) -> Self {
        Self {
            mc_id,
            logged_in,
            user_id: None,
            detail: None,
        }
    }
}
