//! What the OBapp front ends ask of `control`, and what it answers. Plain data.
//!
//! A front end has checked the form of a request. `control` checks the certificate against the
//! binding, and all else that depends on state or configuration.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::SystemTime;

use obapp_api::{
    Alias, AliasList, AliasOutcome, AliasRequest, ApiError, DomainName, DynamicId, LocationRequest,
    Login, LoginRequest, RegisterRequest, Registration, Session, SessionAnswer, SessionId,
    SessionReceipt, SessionRequest, Subscription, SubscriptionId, TrainData, UserId,
};

/// One request of an application.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub peer: CertificateNames,
    pub command: Command,
}

/// The answer to a [`Request`]. The front end fills in an error's `resource`.
pub type Answer = Result<Reply, ApiError>;

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Answered by [`Reply::Registered`]. The version list has been checked.
    Register(RegisterRequest),
    /// Everything else concerns one registration.
    Bound(DynamicId, Operation),
}

/// Each is answered by [`Reply::Done`], unless it names another reply.
#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Deregister,
    /// Only checks that the registration exists and is this peer's.
    Keepalive,
    /// The application opens its event stream, which replaces any earlier one.
    OpenStream(StreamSerial),
    /// Follows every `OpenStream`, also a refused one. It means nothing unless the serial is that
    /// of the binding's current stream. Nobody waits for the answer.
    StreamClosed(StreamSerial),
    /// Events were lost, so the binding must end: the application asked to resume from an event
    /// that is no longer kept. Whoever gets `Overflow` from `Streams::push` must do the same.
    StreamOverflowed,
    /// [`Reply::SessionReceipt`].
    OpenSession(SessionRequest),
    /// [`Reply::Session`] when it accepts, else [`Reply::Done`].
    AnswerSession(SessionId, SessionAnswer),
    /// [`Reply::Session`].
    GetSession(SessionId),
    /// [`Reply::Sessions`].
    ListSessions,
    CloseSession(SessionId),
    CloseSessions,
    /// [`Reply::Subscribed`]. It has at least one trigger.
    SubscribeLocation(LocationRequest),
    /// [`Reply::Subscriptions`].
    ListSubscriptions,
    /// Ends one subscription, or all of them.
    Unsubscribe(Option<SubscriptionId>),
    /// Answered once the trigger is accepted.
    Transition(DomainName),
    /// [`Reply::AliasList`].
    ListAliases,
    /// [`Reply::AliasOutcome`].
    ActivateAlias(AliasRequest),
    /// [`Reply::AliasOutcome`].
    DeactivateAlias(Alias),
    /// [`Reply::Aliases`].
    AliasesOf(UserId),
    /// [`Reply::Users`].
    UsersOf(Alias),
    /// [`Reply::TrainData`].
    GetTrainData,
    SetTrainData(TrainData),
    /// [`Reply::Login`].
    LogIn(LoginRequest),
    LogOut,
}

impl Operation {
    /// Whether the answer may wait for the network. All others must be answered at once, since a
    /// WebSocket holds its events back until they are.
    pub fn waits_for_network(&self) -> bool {
        matches!(
            self,
            Self::ActivateAlias(_)
                | Self::DeactivateAlias(_)
                | Self::AliasesOf(_)
                | Self::UsersOf(_)
                | Self::LogIn(_)
                | Self::LogOut
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Done,
    Registered(Registration),
    SessionReceipt(SessionReceipt),
    Session(Session),
    Sessions(Vec<SessionId>),
    Subscribed(SubscriptionId),
    Subscriptions(Vec<Subscription>),
    AliasList(AliasList),
    AliasOutcome(AliasOutcome),
    Aliases(Vec<Alias>),
    Users(Vec<UserId>),
    TrainData(TrainData),
    Login(Login),
}

/// Tells one event stream from another. `OpenStream`s arrive in rising order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamSerial(pub u64);

/// The subject alternative names (DNS and URI) of a verified client certificate. Two with the
/// same names are equal, whichever certificates bore them.
#[derive(Clone, Debug, Default)]
pub struct CertificateNames(Arc<[String]>, Option<Arc<Proof>>);

/// What a peer showed in its handshake, kept to be checked again when the trust changes.
pub struct Proof {
    /// DER, its own certificate first.
    pub chain: Vec<Vec<u8>>,
    pub verified_at: SystemTime,
}

impl CertificateNames {
    pub fn new(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut names: Vec<String> = names.into_iter().map(Into::into).collect();
        names.sort();
        Self(names.into(), None)
    }

    pub fn proved_by(self, proof: Proof) -> Self {
        Self(self.0, Some(Arc::new(proof)))
    }

    pub fn proof(&self) -> Option<&Proof> {
        self.1.as_deref()
    }

    /// Whether the certificate bears `name`. A wildcard in it matches only itself. DNS names are
    /// compared in any letter case, and URIs exactly.
    pub fn contains(&self, name: &str) -> bool {
        let is_uri = name.contains(':');
        self.0
            .iter()
            .any(|own| own == name || (!is_uri && own.eq_ignore_ascii_case(name)))
    }
}

impl PartialEq for CertificateNames {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for CertificateNames {}

impl Hash for CertificateNames {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Debug for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proof").finish_non_exhaustive()
    }
}

impl fmt::Display for CertificateNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            [] => f.write_str("(no subject alternative name)"),
            names => write!(f, "{}", names.join(", ").escape_debug()),
        }
    }
}
