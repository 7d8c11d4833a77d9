//! Enums that are one word on the wire.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

/// Declares an enum that is read in any letter case.
///
/// An `open` one, which gateways send, keeps a word that it does not know, so that new words can
/// be added. A `closed` one, which applications send, refuses it and lists the known ones.
macro_rules! words {
    (open $(#[$doc:meta])* $vis:vis $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        $vis enum $name {
            $($(#[$about])* $variant,)+
            /// A value that this version of the crate does not know.
            Unknown(String),
        }

        impl $name {
            /// The word on the wire.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)+
                    Self::Unknown(word) => word,
                }
            }

            fn otherwise(word: String) -> Option<Self> {
                Some(Self::Unknown(word))
            }
        }

        words!(@traits $name, examples, $($variant = $word),+);
    };
    (closed $(#[$doc:meta])* $vis:vis $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        $vis enum $name {
            $($(#[$about])* $variant,)+
        }

        impl $name {
            /// The word on the wire.
            pub fn as_str(&self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }

            fn otherwise(_: String) -> Option<Self> {
                None
            }
        }

        words!(@traits $name, known, $($variant = $word),+);
    };
    (@schema examples, $schema:expr, $words:expr) => { $schema.examples($words) };
    (@schema known, $schema:expr, $words:expr) => { $schema.enum_values(Some($words)) };
    (@traits $name:ident, $listing:ident, $($variant:ident = $word:literal),+) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let word = <String as serde::Deserialize>::deserialize(deserializer)?;
                $(if word.eq_ignore_ascii_case($word) {
                    return Ok(Self::$variant);
                })+
                Self::otherwise(word).ok_or_else(|| {
                    serde::de::Error::custom(format!("use one of: {}", [$($word),+].join(", ")))
                })
            }
        }

        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                words!(@schema $listing, $crate::words::string_schema(), [$($word),+]).into()
            }
        }

        impl utoipa::ToSchema for $name {}
    };
}

pub(crate) fn string_schema() -> utoipa::openapi::ObjectBuilder {
    utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String)
}

/// A `T` that must be written as a JSON object. Serde alone also takes an array for a struct.
#[derive(Serialize)]
#[serde(transparent)]
pub(crate) struct Object<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = Value::Object(Map::deserialize(deserializer)?);
        serde_path_to_error::deserialize(fields)
            .map(Self)
            .map_err(D::Error::custom)
    }
}
