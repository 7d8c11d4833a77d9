//! A copy of each message for whoever diagnoses a client.
//!
//! A copy is built anew from the parts that are known to be harmless, so a secret in a place that
//! nobody foresaw is left out too.

mod body;
pub(crate) mod http;
mod sip;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::{CallId, Transport};
pub(crate) use sip::Tap;

/// Stands for a value that is not known to be harmless.
const REMOVED: &str = "removed";

/// Is shown what a client exchanges with its servers. It is called on the client's task, and must
/// not block.
#[derive(Clone)]
pub struct Observer(Arc<dyn Fn(Observation) + Send + Sync>);

/// What an [`Observer`] is shown. It holds no password, token, code, cookie or digest response.
/// The texts are for people, and their wording may change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Observation {
    /// A SIP message.
    #[non_exhaustive]
    Sip {
        /// By this client, as opposed to received.
        sent: bool,
        /// What carried it.
        transport: Transport,
        /// The client's end of the flow.
        local: SocketAddr,
        /// The P-CSCF.
        remote: SocketAddr,
        /// The Call-ID, if it belongs to a call.
        dialog: Option<String>,
        /// It only keeps something alive.
        routine: bool,
        /// One line.
        summary: String,
        /// A SIP message of at most 12 KiB.
        text: String,
    },
    /// A SIP dialog is part of a call. A call that is redirected has several.
    #[non_exhaustive]
    Dialog {
        /// Which call.
        call: CallId,
        /// The Call-ID.
        dialog: String,
    },
    /// A request to an identity management server, or what came of it.
    #[non_exhaustive]
    Idms {
        /// It is the request.
        sent: bool,
        /// One line.
        summary: String,
        /// The parameters or the members of the body, one on each line.
        text: String,
    },
}

impl Observer {
    /// An observer that calls `observe`.
    pub fn new(observe: impl Fn(Observation) + Send + Sync + 'static) -> Self {
        Self(Arc::new(observe))
    }

    pub(crate) fn show(&self, observation: Observation) {
        (self.0)(observation);
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Observer").finish_non_exhaustive()
    }
}

/// Whether `name` is among the words of `list`, in any letter case.
fn is_listed(list: &str, name: &str) -> bool {
    (list.split_ascii_whitespace()).any(|word| word.eq_ignore_ascii_case(name))
}

/// The name of a field, unless it looks more like a value.
fn field_name(name: &str) -> &str {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    match (1..=40).contains(&name.len()) && name.bytes().all(fits) {
        true => name,
        false => REMOVED,
    }
}
