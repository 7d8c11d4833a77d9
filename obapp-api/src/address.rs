//! How an IP address is written.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::ToSchema;

/// An IP address. The gateway writes one of the objects, and also reads a plain string.
#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(untagged)]
pub(crate) enum IpAddress {
    V6 {
        #[serde(rename = "ipv6Addr")]
        #[schema(value_type = String, format = Ipv6)]
        address: Ipv6Addr,
    },
    V4 {
        #[serde(rename = "ipv4Addr")]
        #[schema(value_type = String, format = Ipv4)]
        address: Ipv4Addr,
    },
    #[schema(value_type = String)]
    Plain(IpAddr),
}

impl From<IpAddr> for IpAddress {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V6(address) => Self::V6 { address },
            IpAddr::V4(address) => Self::V4 { address },
        }
    }
}

impl From<IpAddress> for IpAddr {
    fn from(address: IpAddress) -> Self {
        match address {
            IpAddress::V6 { address } => address.into(),
            IpAddress::V4 { address } => address.into(),
            IpAddress::Plain(address) => address,
        }
    }
}

impl<'de> Deserialize<'de> for IpAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let address = match (&value, &value["ipv6Addr"], &value["ipv4Addr"]) {
            (Value::String(text), ..) => text.parse().map(Self::Plain).ok(),
            (_, Value::String(text), Value::Null) => {
                text.parse().map(|address| Self::V6 { address }).ok()
            }
            (_, Value::Null, Value::String(text)) => {
                text.parse().map(|address| Self::V4 { address }).ok()
            }
            _ => None,
        };
        address.ok_or_else(|| {
            D::Error::custom(r#"give one address, as {"ipv6Addr": "fd00::1"}, {"ipv4Addr": "10.0.0.1"} or a plain string"#)
        })
    }
}

pub(crate) fn serialize<S: Serializer>(address: &IpAddr, serializer: S) -> Result<S::Ok, S::Error> {
    IpAddress::from(*address).serialize(serializer)
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<IpAddr, D::Error> {
    IpAddress::deserialize(deserializer).map(IpAddr::from)
}

pub(crate) mod optional {
    use super::*;

    pub(crate) fn serialize<S: Serializer>(
        address: &Option<IpAddr>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        address.map(IpAddress::from).serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<IpAddr>, D::Error> {
        Ok(Option::<IpAddress>::deserialize(deserializer)?.map(IpAddr::from))
    }
}
