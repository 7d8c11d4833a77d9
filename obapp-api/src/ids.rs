//! One type for each kind of identifier.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::openapi::{KnownFormat, RefOr, Schema, SchemaFormat};
use utoipa::{PartialSchema, ToSchema};
use uuid::Uuid;

use crate::words::string_schema;

/// Why a text is not the identifier that was wanted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidId(&'static str);

const MAX_CHARS: usize = 256;

macro_rules! uuid_ids {
    ($($(#[$doc:meta])* $name:ident,)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(Uuid);

        impl $name {
            /// A new UUID v4.
            pub fn random() -> Self {
                Self(Uuid::new_v4())
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                text.parse::<uuid::fmt::Hyphenated>()
                    .map(|uuid| Self(uuid.into_uuid()))
                    .map_err(|_| InvalidId("use the UUID that the gateway gave"))
            }
        }

        id_traits!($name, string_schema().format(Some(SchemaFormat::KnownFormat(KnownFormat::Uuid))));
    )+};
}

macro_rules! text_ids {
    ($($(#[$doc:meta])* $name:ident($normalise:path),)+) => {$(
        $(#[$doc])*
        ///
        /// From 1 to 256 characters, none of them a control character.
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// Makes any text fit: it is cut, and U+FFFD stands for what is not allowed.
            pub fn lossy(text: &str) -> Self {
                Self($normalise(&make_fit(text)))
            }

            /// The text on the wire.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                check(text).map(|()| Self($normalise(text)))
            }
        }

        id_traits!(
            $name,
            string_schema()
                .min_length(Some(1))
                .max_length(Some(MAX_CHARS))
                .pattern(Some(r"^[^\x00-\x1f\x7f-\x9f]+$"))
        );
    )+};
}

macro_rules! id_traits {
    ($name:ident, $schema:expr) => {
        impl TryFrom<String> for $name {
            type Error = InvalidId;

            fn try_from(text: String) -> Result<Self, InvalidId> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                $schema.into()
            }
        }

        impl ToSchema for $name {}
    };
}

uuid_ids! {
    /// Names one registration of an application, until it ends.
    DynamicId,
    /// Names one session. It stays the same across radios and borders.
    SessionId,
    /// Names one subscription to a notification channel.
    SubscriptionId,
}

text_ids! {
    /// The name under which an application is configured in the gateway.
    StaticId(str::to_owned),
    /// The kind of an application, such as `etcs` or `ato`. Kept in lower case.
    AppCategory(str::to_ascii_lowercase),
    /// The far end of a session, such as `id031123.ty01.cc00c.ertms`.
    RemoteId(str::to_owned),
    /// A functional alias: a role, such as a train's running number.
    Alias(str::to_owned),
    /// The MCData ID of a user: a `sip:` URI.
    UserId(str::to_owned),
    /// The name with which a person logs in to the identity management server.
    McId(str::to_owned),
    /// A service domain, as the gateway's configuration names it.
    DomainName(str::to_owned),
}

fn check(text: &str) -> Result<(), InvalidId> {
    if text.is_empty() || text.chars().count() > MAX_CHARS {
        Err(InvalidId("use from 1 to 256 characters"))
    } else if text.chars().any(char::is_control) {
        Err(InvalidId("remove the control characters"))
    } else {
        Ok(())
    }
}

fn make_fit(text: &str) -> String {
    const MARK: char = char::REPLACEMENT_CHARACTER;
    if text.is_empty() {
        return MARK.into();
    }
    let shown = |c: char| if c.is_control() { MARK } else { c };
    text.chars().take(MAX_CHARS).map(shown).collect()
}
