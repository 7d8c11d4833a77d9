//! What a client reports.

use std::fmt;

use crate::{
    Addresses, CallEnd, CallFailure, CallId, FunctionalAlias, McdataId, MediaPeer, Party, Path,
    SessionMark,
};

/// Something that happened to a client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The status changed, or the path did: a refusal that still holds is then reported again.
    Status(Status),
    /// The outcome of `prepare`; an error gives the cause.
    Prepared(Result<(), String>),
    /// The state of an alias changed, or was asked for by `activate` or `deactivate`.
    Alias {
        /// Which alias.
        alias: FunctionalAlias,
        /// Its state now.
        state: AliasState,
        /// Whether the network did this unasked.
        by_network: bool,
    },
    /// The outcome of `query`.
    QueryAnswered {
        /// As given to `query`.
        query: QueryId,
        /// The answer, or why there is none.
        result: Result<QueryAnswer, String>,
    },
    /// An outgoing call is established.
    Answered {
        /// Which call.
        call: CallId,
        /// The far end of the tunnel.
        peer: MediaPeer,
        /// What the callee gave, which may be nothing.
        addresses: Addresses,
        /// Who took the call.
        answered_by: Party,
    },
    /// An outgoing call did not come about. Its last event.
    Failed {
        /// Which call.
        call: CallId,
        /// Why not.
        failure: CallFailure,
    },
    /// Somebody calls: `accept` or `reject`.
    Incoming {
        /// The new call.
        call: CallId,
        /// Who calls.
        caller: Party,
        /// The alias that they dialled.
        called_alias: Option<FunctionalAlias>,
        /// The priority that they requested.
        priority: Option<u32>,
        /// The far end of the tunnel.
        peer: MediaPeer,
        /// The session that this call carries.
        mark: Option<SessionMark>,
    },
    /// The caller has acknowledged an accepted call.
    Confirmed {
        /// Which call.
        call: CallId,
    },
    /// The far end of the tunnel moved.
    MediaChanged {
        /// Which call.
        call: CallId,
        /// Where it is now.
        peer: MediaPeer,
    },
    /// An incoming or established call is over. Its last event.
    Ended {
        /// Which call.
        call: CallId,
        /// How it ended.
        end: CallEnd,
    },
    /// The client has stopped. The last event of all.
    Stopped,
}

/// Whether a client can place and take calls. Losing `Ready` ends no established call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It has no path. This is how it starts.
    NoPath,
    /// It is working on this step.
    Starting(Step),
    /// It is registered and authorised, and each alias that was wanted on the way
    /// there has an outcome. A failed refresh changes nothing until something lapses.
    Ready {
        /// The user's ID in this domain.
        mcdata_id: McdataId,
        /// The path on which it is registered.
        path: Path,
    },
    /// A step failed and will be tried again.
    Failing {
        /// Which step.
        step: Step,
        /// Whether a server said no, as opposed to not being reached or able.
        refused: bool,
        /// The cause in words.
        why: String,
    },
}

/// A step towards [`Status::Ready`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Step {
    /// Reaching a P-CSCF and registering there.
    Registration,
    /// Getting an access token. Runs beside the registration.
    Login,
    /// Migrating to a partner domain.
    Migration,
    /// MCData service authorisation.
    Authorisation,
    /// Activating the wanted aliases.
    Aliases,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Registration => "SIP registration",
            Self::Login => "login",
            Self::Migration => "migration",
            Self::Authorisation => "service authorisation",
            Self::Aliases => "alias activation",
        })
    }
}

/// Where one functional alias stands for this user.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AliasState {
    /// The user holds it.
    Active,
    /// The user has given it up.
    Inactive,
    /// Somebody else holds it.
    InUse,
    /// Somebody else holds it, and this user may take it over.
    TakeOverPossible,
    /// It is shared, and has as many users as it may.
    LimitReached,
    /// It does not exist, or is not for this user.
    NotAllowed,
    /// The user held it, and the network took it away.
    TakenOver,
    /// The server's decision could not be had, for this reason.
    Failed(String),
}

/// Pairs a [`Query`] with its answer. Chosen by whoever asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub u64);

/// An interrogation (TS 24.282 22.2.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// Which aliases does this user hold?
    AliasesOf(McdataId),
    /// Which users hold this alias?
    UsersOf(FunctionalAlias),
}

/// The answer to a [`Query`], sorted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueryAnswer {
    /// To [`Query::AliasesOf`].
    Aliases(Vec<FunctionalAlias>),
    /// To [`Query::UsersOf`].
    Users(Vec<McdataId>),
    /// The server knows no such user or alias. The text is its response.
    Unknown(String),
    /// The server will not answer this question. The text is its response.
    Refused(String),
}
