//! Location subscriptions and reports (FIS 3.2).

use std::num::NonZeroU32;
use std::time::SystemTime;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::SubscriptionId;

/// When to report the location. Give at least one trigger; each one causes a report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LocationRequest {
    /// Every so many seconds.
    #[serde(
        default,
        deserialize_with = "whole_number",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u64>, minimum = 1, maximum = 4294967295u64)]
    pub period: Option<NonZeroU32>,
    /// Every so many metres.
    #[serde(
        default,
        deserialize_with = "whole_number",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u64>, minimum = 1, maximum = 4294967295u64)]
    pub distance: Option<NonZeroU32>,
    /// When the serving cell changes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cell_change: bool,
}

impl LocationRequest {
    /// Reports every `seconds`; 0 means not by time.
    #[must_use]
    pub fn with_period(self, seconds: u32) -> Self {
        Self {
            period: NonZeroU32::new(seconds),
            ..self
        }
    }

    /// Reports every `metres`; 0 means not by distance.
    #[must_use]
    pub fn with_distance(self, metres: u32) -> Self {
        Self {
            distance: NonZeroU32::new(metres),
            ..self
        }
    }

    /// Reports each change of serving cell.
    #[must_use]
    pub fn with_cell_change(self) -> Self {
        Self {
            cell_change: true,
            ..self
        }
    }
}

/// The answer to a subscription.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SubscriptionReceipt {
    /// Names the subscription in its reports.
    pub subscription_id: SubscriptionId,
}

impl SubscriptionReceipt {
    /// The receipt for `subscription_id`.
    pub fn new(subscription_id: SubscriptionId) -> Self {
        Self { subscription_id }
    }
}

/// A subscription that is in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Subscription {
    /// Its name.
    pub subscription_id: SubscriptionId,
    /// What it reports.
    pub channel: Channel,
    /// What was asked for.
    pub parameters: LocationRequest,
}

impl Subscription {
    /// A subscription to the location channel.
    pub fn location(subscription_id: SubscriptionId, parameters: LocationRequest) -> Self {
        Self {
            subscription_id,
            channel: Channel::Location,
            parameters,
        }
    }
}

words! {
    open
    /// Something that an application can subscribe to.
    pub Channel {
        /// Position and serving cell.
        Location = "location",
    }
}

/// Where the train is. What is unknown or stale is left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LocationReport {
    /// The subscription that asked for it.
    pub subscription_id: SubscriptionId,
    /// The time of the measurement (FIS 3.2.2.1.7).
    #[serde(with = "rfc3339")]
    #[schema(value_type = String, format = DateTime)]
    pub time_stamp: SystemTime,
    /// The serving cell, as an NCGI.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serving_cell_id: Option<String>,
    /// The satellite fix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gnss_information: Option<GnssInformation>,
}

impl LocationReport {
    /// A report with neither cell nor fix.
    pub fn new(subscription_id: SubscriptionId, time_stamp: SystemTime) -> Self {
        Self {
            subscription_id,
            time_stamp,
            serving_cell_id: None,
            gnss_information: None,
        }
    }
}

/// A satellite fix, in WGS 84.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct GnssInformation {
    /// Degrees north.
    pub latitude: f64,
    /// Degrees east.
    pub longitude: f64,
    /// Degrees clockwise from true north.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heading: Option<f64>,
    /// Metres a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// The estimated horizontal error, in metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accuracy: Option<f64>,
}

impl GnssInformation {
    /// A fix that has only a position.
    pub fn new(latitude: f64, longitude: f64) -> Self {
        Self {
            latitude,
            longitude,
            heading: None,
            speed: None,
            accuracy: None,
        }
    }
}

/// To JSON Schema 5.0 is an integer, and many languages write their numbers so.
fn whole_number<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<NonZeroU32>, D::Error> {
    let read = |number: f64| {
        let whole = NonZeroU32::new(number as u32).filter(|whole| f64::from(whole.get()) == number);
        whole.ok_or_else(|| D::Error::custom("give a whole number from 1 to 4294967295"))
    };
    Option::deserialize(deserializer)?.map(read).transpose()
}

mod rfc3339 {
    use std::time::SystemTime;

    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    pub fn serialize<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
        let time = Timestamp::try_from(*time).map_err(ser::Error::custom)?;
        serializer.collect_str(&format_args!("{time:.3}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
        let time = Timestamp::deserialize(deserializer)?;
        SystemTime::try_from(time).map_err(de::Error::custom)
    }
}
