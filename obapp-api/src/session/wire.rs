//! The session bodies that have more than one spelling, as they are on the wire.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use crate::address::IpAddress;
use crate::words::Object;
use crate::{CommunicationCategory, RemoteId};

/// Asks for a session. Give `recipient` and `communicationCategory`, or else `recipientsList`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SessionRequest {
    /// The address that the application will send from.
    #[serde(rename = "localAppIPAddress")]
    local_address: IpAddress,
    communication_category: Option<CommunicationCategory>,
    #[schema(value_type = Option<Recipient>)]
    recipient: Option<Object<Recipient>>,
    /// The form in UIC's draft, with exactly one entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<ListedRecipient>>, min_items = 1, max_items = 1)]
    recipients_list: Option<Vec<Object<ListedRecipient>>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Recipient {
    /// An ETCS name, a `sip:` URI, or an id or a number that the gateway's configuration knows.
    remote_id: RemoteId,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct ListedRecipient {
    /// The same as a `remoteId`.
    remote_address: RemoteId,
    communication_category: Option<CommunicationCategory>,
}

impl TryFrom<SessionRequest> for super::SessionRequest {
    type Error = &'static str;

    fn try_from(wire: SessionRequest) -> Result<Self, Self::Error> {
        let (remote_id, listed_category) = match (wire.recipient, wire.recipients_list.as_deref()) {
            (Some(Object(recipient)), None) => (recipient.remote_id, None),
            (None, Some([Object(entry)])) => {
                (entry.remote_address.clone(), entry.communication_category)
            }
            (None, Some(_)) => return Err("recipientsList: give exactly one entry"),
            (Some(_), Some(_)) => return Err("recipient, recipientsList: give only one of them"),
            (None, None) => return Err(r#"recipient is missing: add {"remoteId": "…"}"#),
        };
        let category = listed_category
            .or(wire.communication_category)
            .ok_or(r#"communicationCategory is missing: add one, such as {"dataComm": "basic"}"#)?;
        Ok(Self::new(remote_id, wire.local_address.into(), category))
    }
}

impl From<super::SessionRequest> for SessionRequest {
    fn from(request: super::SessionRequest) -> Self {
        Self {
            local_address: request.local_address.into(),
            communication_category: Some(request.communication_category),
            recipient: Some(Object(Recipient {
                remote_id: request.remote_id,
            })),
            recipients_list: None,
        }
    }
}

/// Answers an incoming session. `appResponse` is also read as `incomingSessionAppResponse`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SessionAnswer {
    #[serde(alias = "incomingSessionAppResponse")]
    app_response: AppResponse,
    /// The address on which the application will receive. Needed to accept.
    #[serde(rename = "localAppIPAddress", skip_serializing_if = "Option::is_none")]
    local_address: Option<IpAddress>,
}

words! {
    closed
    AppResponse {
        Accepted = "accepted",
        Rejected = "rejected",
    }
}

impl TryFrom<SessionAnswer> for super::SessionAnswer {
    type Error = &'static str;

    fn try_from(wire: SessionAnswer) -> Result<Self, Self::Error> {
        match (wire.app_response, wire.local_address) {
            (AppResponse::Rejected, _) => Ok(Self::reject()),
            (AppResponse::Accepted, Some(address)) => Ok(Self::accept(address.into())),
            (AppResponse::Accepted, None) => {
                Err("localAppIPAddress is missing: to accept, give the application's address")
            }
        }
    }
}

impl From<super::SessionAnswer> for SessionAnswer {
    fn from(answer: super::SessionAnswer) -> Self {
        let app_response = match answer.accept_at {
            Some(_) => AppResponse::Accepted,
            None => AppResponse::Rejected,
        };
        Self {
            app_response,
            local_address: answer.accept_at.map(IpAddress::from),
        }
    }
}

/// What a session carries. A bare string means `dataComm`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Category {
    Data {
        #[serde(rename = "dataComm")]
        level: Criticality,
    },
    Video {
        #[serde(rename = "videoComm")]
        level: Criticality,
    },
    Bare(Criticality),
}

words! {
    closed
    Criticality {
        Basic = "basic",
        Critical = "critical",
    }
}

impl Serialize for CommunicationCategory {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use Criticality::{Basic, Critical};
        let category = match self {
            Self::DataBasic => Category::Data { level: Basic },
            Self::DataCritical => Category::Data { level: Critical },
            Self::VideoBasic => Category::Video { level: Basic },
            Self::VideoCritical => Category::Video { level: Critical },
        };
        category.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for CommunicationCategory {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use Criticality::{Basic, Critical};
        let value = Value::deserialize(deserializer)?;
        let level = |word: &Value| Criticality::deserialize(word).map_err(D::Error::custom);
        let category = match (&value, &value["dataComm"], &value["videoComm"]) {
            (Value::String(_), ..) => Category::Bare(level(&value)?),
            (_, word @ Value::String(_), Value::Null) => Category::Data {
                level: level(word)?,
            },
            (_, Value::Null, word @ Value::String(_)) => Category::Video {
                level: level(word)?,
            },
            _ => {
                return Err(D::Error::custom(
                    r#"give either dataComm or videoComm, as in {"dataComm": "critical"}"#,
                ));
            }
        };
        Ok(match category {
            Category::Data { level: Basic } | Category::Bare(Basic) => Self::DataBasic,
            Category::Data { level: Critical } | Category::Bare(Critical) => Self::DataCritical,
            Category::Video { level: Basic } => Self::VideoBasic,
            Category::Video { level: Critical } => Self::VideoCritical,
        })
    }
}

impl PartialSchema for CommunicationCategory {
    fn schema() -> RefOr<Schema> {
        Category::schema()
    }
}

impl ToSchema for CommunicationCategory {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        Category::schemas(schemas);
    }
}
