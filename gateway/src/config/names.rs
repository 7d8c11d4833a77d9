//! The names by which one part of the configuration refers to another.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

macro_rules! name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(from = "String", into = "String")]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(name: &str) -> Self {
                Self(name.into())
            }
        }

        impl From<String> for $name {
            fn from(name: String) -> Self {
                Self(name.into())
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> Self {
                name.as_str().to_owned()
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name! {
    /// The `NAME` of `[applications.NAME]`.
    AppName
}
name! {
    /// The `NAME` of `[domains.NAME]`.
    DomainName
}
name! {
    /// The `NAME` of `[radios.NAME]`.
    RadioName
}

/// A mobile network's identity. The MNCs `01` and `001` are different networks (TS 23.003 2.2).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Plmn {
    digits: [u8; 6],
    length: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a PLMN is three digits of MCC and two or three of MNC")]
pub struct InvalidPlmn;

impl Plmn {
    /// MCC and MNC with nothing between them, as AT commands have it: `00101`.
    pub fn digits(&self) -> &str {
        str::from_utf8(&self.digits[..usize::from(self.length)]).unwrap_or_default()
    }

    pub fn mcc(&self) -> &str {
        &self.digits()[..3]
    }

    pub fn mnc(&self) -> &str {
        &self.digits()[3..]
    }
}

/// Reads `001-01` and `00101`.
impl FromStr for Plmn {
    type Err = InvalidPlmn;

    fn from_str(text: &str) -> Result<Self, InvalidPlmn> {
        let (mcc, mnc) = text.split_at_checked(3).ok_or(InvalidPlmn)?;
        let joined = [mcc, mnc.strip_prefix('-').unwrap_or(mnc)].concat();
        if !matches!(joined.len(), 5 | 6) || !joined.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(InvalidPlmn);
        }
        let mut digits = [0; 6];
        digits[..joined.len()].copy_from_slice(joined.as_bytes());
        let length = joined.len() as u8;
        Ok(Self { digits, length })
    }
}

/// Writes `001-01`.
impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.mcc(), self.mnc())
    }
}

impl fmt::Debug for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Plmn({self})")
    }
}

impl TryFrom<String> for Plmn {
    type Error = InvalidPlmn;

    fn try_from(text: String) -> Result<Self, InvalidPlmn> {
        text.parse()
    }
}

impl From<Plmn> for String {
    fn from(plmn: Plmn) -> Self {
        plmn.to_string()
    }
}
