//! What the gateway tells an application.

use std::net::IpAddr;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use utoipa::openapi::{ObjectBuilder, Ref, RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use crate::address::{self, IpAddress};
use crate::openapi::{Schemas, collect};
use crate::{
    AliasOutcome, CommunicationCategory, LocationReport, Login, RemoteId, RemoteIdentity, SessionId,
};

macro_rules! events {
    ($($(#[$doc:meta])* $variant:ident($payload:ty) = $name:literal,)+) => {
        /// An event. As JSON, it is an object with its name as the only key.
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub enum Event {
            $($(#[$doc])* #[doc = concat!("(`", $name, "`)")] $variant($payload),)+
            /// An event that this version of the crate cannot read. It is safe to ignore.
            #[non_exhaustive]
            Unknown {
                /// Its name.
                name: String,
                /// Its payload, as JSON text.
                payload: String,
            },
        }

        impl Event {
            /// The name on the wire.
            pub fn name(&self) -> &str {
                match self {
                    $(Self::$variant(_) => $name,)+
                    Self::Unknown { name, .. } => name,
                }
            }

            pub(crate) fn from_parts(name: String, payload: &Value) -> Self {
                let known = match name.as_str() {
                    $($name => Deserialize::deserialize(payload).map(Self::$variant).ok(),)+
                    _ => None,
                };
                known.unwrap_or_else(|| Self::Unknown { name, payload: payload.to_string() })
            }
        }

        impl PartialSchema for Event {
            fn schema() -> RefOr<Schema> {
                ObjectBuilder::new()
                    .description(Some("An event, with its name as the only key. Ignore unknown names."))
                    $(.property($name, Ref::from_schema_name(<$payload>::name())))+
                    .min_properties(Some(1))
                    .max_properties(Some(1))
                    .into()
            }
        }

        impl ToSchema for Event {
            fn schemas(schemas: &mut Schemas) {
                $(collect::<$payload>(schemas);)+
            }
        }

        impl Serialize for Event {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                match self {
                    $(Self::$variant(payload) => serializer.collect_map([($name, payload)]),)+
                    Self::Unknown { name, payload } => {
                        let payload: Value = serde_json::from_str(payload).map_err(serde::ser::Error::custom)?;
                        serializer.collect_map([(name, payload)])
                    }
                }
            }
        }
    };
}

events! {
    /// Whether a loose-coupled application can open sessions.
    ServiceAvailability(ServiceAvailability) = "fsdAvlNotif",
    /// Whether a tight-coupled application can reach the network.
    TransportAvailability(TransportAvailability) = "ftdAvlNotif",
    /// The outcome of a request for a session.
    FinalAnswer(FinalAnswer) = "openSessionFinalAnswerNotif",
    /// The far end asks for a session.
    IncomingSession(IncomingSession) = "incomingSessionNotif",
    /// A session has ended.
    SessionClosure(SessionEnd) = "sessionClosureNotif",
    /// The gateway is about to end the registration.
    UpcomingDeregistration(UpcomingDeregistration) = "upcomingDeregistrationNotif",
    /// A location that was subscribed to.
    LocationReport(LocationReport) = "locReportNotif",
    /// A functional alias was gained or lost.
    Alias(AliasOutcome) = "aliasNotif",
    /// A person logged in or out.
    Login(Login) = "loginNotif",
}

impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut entries = Map::deserialize(deserializer)?.into_iter();
        match (entries.next(), entries.next()) {
            (Some((name, payload)), None) => Ok(Self::from_parts(name, &payload)),
            _ => Err(D::Error::custom("an event has its name as the only key")),
        }
    }
}

/// The availability of the FRMCS service domain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ServiceAvailability {
    /// Sessions can be opened.
    #[serde(rename = "fsdAVL")]
    pub available: bool,
    /// The event is caused by a transition to another domain.
    #[serde(rename = "nwTransition", default)]
    pub transition: bool,
}

impl ServiceAvailability {
    /// `fsdAVL` and `nwTransition`.
    pub fn new(available: bool, transition: bool) -> Self {
        Self {
            available,
            transition,
        }
    }
}

/// The availability of the FRMCS transport domain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TransportAvailability {
    /// The gateway forwards the application's traffic.
    #[serde(rename = "ftdAVL")]
    pub available: bool,
    /// The event is caused by a transition to another domain.
    #[serde(rename = "nwTransition", default)]
    pub transition: bool,
    /// The PLMN in use; in a transition, the target's.
    #[serde(rename = "frmcsDomain", skip_serializing_if = "Option::is_none")]
    pub plmn: Option<String>,
}

impl TransportAvailability {
    /// `ftdAVL`, `nwTransition` and `frmcsDomain`.
    pub fn new(available: bool, transition: bool, plmn: Option<String>) -> Self {
        Self {
            available,
            transition,
            plmn,
        }
    }
}

/// The outcome of a request for a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum FinalAnswer {
    /// The session is open.
    Success(SessionOpened),
    /// It could not be opened.
    Failed(SessionEnd),
    /// The far end said no.
    Declined(SessionEnd),
}

impl FinalAnswer {
    /// The session that is answered.
    pub fn session_id(&self) -> SessionId {
        match self {
            Self::Success(opened) => opened.session_id,
            Self::Failed(end) | Self::Declined(end) => end.session_id,
        }
    }
}

/// A session that is ready for packets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SessionOpened {
    /// The session.
    pub session_id: SessionId,
    /// The router to send through.
    #[serde(rename = "nextHopIPAddress", with = "address")]
    #[schema(value_type = IpAddress)]
    pub next_hop: IpAddr,
    /// The far end's address; for host to network, the DNS server's.
    #[serde(rename = "destApplicationIPAddress", with = "address")]
    #[schema(value_type = IpAddress)]
    pub destination: IpAddr,
    /// The six-digit priority of FIS 3.3.2.1.13.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requested_priority: Option<u32>,
    /// Who answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_identity: Option<RemoteIdentity>,
}

impl SessionOpened {
    /// A session and its addresses.
    pub fn new(session_id: SessionId, next_hop: IpAddr, destination: IpAddr) -> Self {
        Self {
            session_id,
            next_hop,
            destination,
            requested_priority: None,
            remote_identity: None,
        }
    }
}

/// Why a session ended, or never opened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SessionEnd {
    /// The session.
    pub session_id: SessionId,
    /// What a program can act on.
    pub cause: SessionCause,
    /// What happened, for a person.
    #[serde(default)]
    pub detail: String,
}

impl SessionEnd {
    /// The end of `session_id`.
    pub fn new(session_id: SessionId, cause: SessionCause, detail: impl Into<String>) -> Self {
        Self {
            session_id,
            cause,
            detail: detail.into(),
        }
    }
}

words! {
    open
    /// Why a session ended, or never opened.
    pub SessionCause {
        /// The far application rejected it.
        RemoteDeclined = "REMOTE_ENDPOINT_DECLINED",
        /// The far application is unknown, is not bound, or did not answer.
        RemoteNotReachable = "TERMINATING_APPLICATION_ENDPOINT_NOT_REACHABLE",
        /// The session is forbidden.
        RemoteNotAllowed = "TERMINATING_APPLICATION_ENDPOINT_NOT_ALLOWED",
        /// The radio or the network failed.
        McxNotReachable = "MCX_ENDPOINT_NOT_REACHABLE",
        /// The far end closed it, or withdrew its request.
        RemoteReleased = "REMOTE_ENDPOINT_RELEASED",
        /// This application or its gateway closed it.
        LocalReleased = "LOCAL_ENDPOINT_RELEASED",
        /// This application did not answer in time.
        AnswerTimeout = "ANSWER_TIMEOUT",
        /// The gateway is stopping.
        GatewayShutdown = "GATEWAY_SHUTDOWN",
    }
}

/// A session that waits for the application's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct IncomingSession {
    /// The session to answer.
    pub session_id: SessionId,
    /// The caller: its alias, else its user id, else its subscriber identity.
    pub remote_id: RemoteId,
    /// What the session will carry.
    pub communication_category: CommunicationCategory,
    /// The six-digit priority of FIS 3.3.2.1.13.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requested_priority: Option<u32>,
    /// All that is known of the caller.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_identity: Option<RemoteIdentity>,
}

impl IncomingSession {
    /// A session from `remote_id`.
    pub fn new(
        session_id: SessionId,
        remote_id: RemoteId,
        communication_category: CommunicationCategory,
    ) -> Self {
        Self {
            session_id,
            remote_id,
            communication_category,
            requested_priority: None,
            remote_identity: None,
        }
    }
}

/// Notice that the registration will end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UpcomingDeregistration {
    /// Seconds until it does.
    pub time_to_deregistration: u32,
}

impl UpcomingDeregistration {
    /// Notice of `seconds`.
    pub fn new(seconds: u32) -> Self {
        Self {
            time_to_deregistration: seconds,
        }
    }
}
