//! Sessions: asking for one, answering one, and what is known of one.

pub(crate) mod wire;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::address::{self, IpAddress};
use crate::{Alias, RemoteId, SessionId, UserId};

/// Asks for a session. The outcome is an event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "wire::SessionRequest", into = "wire::SessionRequest")]
#[non_exhaustive]
pub struct SessionRequest {
    /// Whom to reach.
    pub remote_id: RemoteId,
    /// The address that the application will send from. It selects IPv6 or IPv4.
    pub local_address: IpAddr,
    /// What the session will carry.
    pub communication_category: CommunicationCategory,
}

impl SessionRequest {
    /// A request for a session between `local_address` and `remote_id`.
    pub fn new(
        remote_id: RemoteId,
        local_address: IpAddr,
        communication_category: CommunicationCategory,
    ) -> Self {
        Self {
            remote_id,
            local_address,
            communication_category,
        }
    }
}

/// What a session carries. With the application's category, it selects priority and DSCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum CommunicationCategory {
    /// `{"dataComm": "basic"}`
    DataBasic,
    /// `{"dataComm": "critical"}`: ETCS and ATO.
    DataCritical,
    /// `{"videoComm": "basic"}`
    VideoBasic,
    /// `{"videoComm": "critical"}`
    VideoCritical,
}

/// The immediate answer to a request for a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SessionReceipt {
    /// Names the session in events and requests.
    pub session_id: SessionId,
    /// Only `inProgress` is followed by an event.
    pub session_status: SessionStatus,
    /// Why the status is not `inProgress`, for a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl SessionReceipt {
    /// A receipt with no detail.
    pub fn new(session_id: SessionId, session_status: SessionStatus) -> Self {
        Self {
            session_id,
            session_status,
            detail: None,
        }
    }
}

words! {
    open
    /// Whether the gateway took up a request for a session.
    pub SessionStatus {
        /// It did, and an event will give the outcome.
        InProgress = "inProgress",
        /// There is no radio or no service domain to use.
        NetworkNotReady = "networkNotReady",
        /// The application's MC user is not registered, or the application is not bound.
        NotRegistered = "notRegistered",
        /// The gateway will not open this session.
        Rejected = "rejected",
    }
}

/// An application's answer to an incoming session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "wire::SessionAnswer", into = "wire::SessionAnswer")]
#[non_exhaustive]
pub struct SessionAnswer {
    /// The application's address if it accepts; `None` if it rejects.
    pub accept_at: Option<IpAddr>,
}

impl SessionAnswer {
    /// Accepts, with the address on which the application will receive.
    pub fn accept(local_address: IpAddr) -> Self {
        Self {
            accept_at: Some(local_address),
        }
    }

    /// Rejects.
    pub fn reject() -> Self {
        Self { accept_at: None }
    }
}

/// A session, open or being set up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Session {
    /// Which end asked for it.
    pub session_originator: SessionOriginator,
    /// What it carries.
    pub communication_category: CommunicationCategory,
    /// The far end.
    pub remote_id: RemoteId,
    /// The router to send through. Absent until the session is open.
    #[serde(
        rename = "nextHopIPAddress",
        default,
        with = "address::optional",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<IpAddress>)]
    pub next_hop: Option<IpAddr>,
    /// The far end's address; for host to network, the DNS server's. Absent until the session is open.
    #[serde(
        rename = "destApplicationIPAddress",
        default,
        with = "address::optional",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<IpAddress>)]
    pub destination: Option<IpAddr>,
    /// The six-digit priority of FIS 3.3.2.1.13.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requested_priority: Option<u32>,
    /// Who called, or who answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_identity: Option<RemoteIdentity>,
}

impl Session {
    /// A session that has no addresses yet.
    pub fn new(
        session_originator: SessionOriginator,
        communication_category: CommunicationCategory,
        remote_id: RemoteId,
    ) -> Self {
        Self {
            session_originator,
            communication_category,
            remote_id,
            next_hop: None,
            destination: None,
            requested_priority: None,
            remote_identity: None,
        }
    }
}

words! {
    open
    /// The end that asked for a session.
    pub SessionOriginator {
        /// This application.
        Local = "localApplication",
        /// The far end.
        Remote = "remoteApplication",
    }
}

/// All that the network says about the far end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RemoteIdentity {
    /// The role that it presents.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<Alias>,
    /// Its MCData ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    /// The identity that the SIP core asserts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscriber: Option<String>,
    /// The alias as a GSM-R functional number, where a rule converts it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub functional_number: Option<String>,
}
