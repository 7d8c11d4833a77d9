//! The bodies of MCData messages. Each encoding, confirmed or not, is in one place here.

pub mod application_data;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod info;
pub mod presence;
pub mod sdp;
#[cfg(test)]
mod tests;
pub mod xml;

use crate::ClientId;
use crate::nesting::MAX_NESTING;
use crate::sip::Body;
use xml::escape;

/// Why a body cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadBody(String);

impl BadBody {
    fn new(why: impl Into<String>) -> Self {
        Self(crate::sip::header::printable(&why.into()))
    }
}

/// Names the callee (TS 24.282 20.2.1, RFC 5366).
pub fn resource_list(uri: &str) -> Body {
    let root = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">\
         <list><entry uri=\"{}\"/></list></resource-lists>",
        escape(uri)
    );
    xml::body("application/resource-lists+xml", &root)
}

/// The service settings that go with an authorisation (TS 24.282 7.2.2).
pub fn service_settings(client: ClientId) -> Body {
    let root = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{client}\">\
         <selected-user-profile-index xmlns=\"urn:3gpp:mcsSettings:1.0\">{USER_PROFILE}\
         </selected-user-profile-index></entity></poc-settings>"
    );
    xml::body("application/poc-settings+xml", &root)
}

/// The client has no configuration management, so it always selects the first profile.
const USER_PROFILE: &str = "<user-profile-index>1</user-profile-index>";
